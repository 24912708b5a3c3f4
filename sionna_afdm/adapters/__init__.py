"""The door: a function, a NumPy object or a Sionna block becomes one of the public bases."""
