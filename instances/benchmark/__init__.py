"""Instances by solvers by seeds, each run in a process of its own."""
