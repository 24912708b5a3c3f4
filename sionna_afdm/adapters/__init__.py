"""Adapters that turn a function, a NumPy object or a Sionna block into a public base class."""
