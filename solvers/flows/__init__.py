"""Optimal pairing of treated and control items, as an assignment or a min-cost flow."""
