"""Theory, plots, and the letter's figures."""
