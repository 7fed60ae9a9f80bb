"""Outcome regressions, which correct an estimate for the imbalance that a match leaves."""
