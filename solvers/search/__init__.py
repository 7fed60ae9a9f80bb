"""Anytime searches for the largest choice of items, or of pairs, that satisfies a set of rows."""
