"""Steps that the routes use."""
