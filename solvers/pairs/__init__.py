"""Least-cost pairing of treated and control items: dense, by priced flows, or as a program."""
