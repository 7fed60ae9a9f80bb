"""Annealing toward balance among samples of one size."""
