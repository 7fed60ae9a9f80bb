"""Frozen, data-free descriptions of matching problems and constraints, and how each compiles."""
