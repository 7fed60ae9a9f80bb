"""From a model to an algorithm: the router, and one file for each route."""
