"""The tools with which the adapters look into a part."""
