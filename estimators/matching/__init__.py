"""Matching estimators of average effects, with their variances."""
