"""Channel models, one per file."""
