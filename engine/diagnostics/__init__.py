"""Balance, plots and displays of a match."""
