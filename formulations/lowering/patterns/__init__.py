"""Recognizing the structures in a model that fast algorithms can solve."""
