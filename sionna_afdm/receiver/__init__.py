"""From samples to symbols: channel estimation and equalization."""
