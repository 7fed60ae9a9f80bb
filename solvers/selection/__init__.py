"""The largest sample under rows: relaxation, rounding, swaps and branching."""
