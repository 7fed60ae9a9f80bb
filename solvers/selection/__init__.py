"""The largest sample under side constraints, by relaxation, rounding, swaps and branching."""
