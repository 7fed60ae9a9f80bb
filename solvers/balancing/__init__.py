"""Choosing a well-balanced sample among those of one size, by simulated annealing."""
