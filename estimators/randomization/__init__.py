"""Randomization inference: tests, intervals and sensitivity to hidden bias."""
