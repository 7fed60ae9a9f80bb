"""Least-cost pairing of treated and control items: on a full matrix, or by priced flows."""
