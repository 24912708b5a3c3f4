"""Tools that the adapters use to inspect a part."""
