"""From bits to symbols and back: the codes and the modulations."""
