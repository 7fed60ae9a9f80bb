"""Paired experiments: their effects and their power."""
