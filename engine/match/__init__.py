"""A match, its record of how it was found, and its sets and weights."""
