"""What every layer builds on: checks, batch axes, precision, randomness and saving."""
