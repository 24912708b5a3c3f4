"""The machine that runs a simulation: its files, its locks and its terminal."""
