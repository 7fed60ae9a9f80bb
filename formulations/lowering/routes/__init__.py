"""A module for each route from a model to an algorithm. `router.py` chooses among them."""
