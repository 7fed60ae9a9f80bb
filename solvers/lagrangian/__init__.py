"""The closest pairs under side constraints, by Lagrangian relaxation to a min-cost flow."""
