"""Optimal pairs within one group."""
