"""Large integer programs, solved on a growing core of their variables."""
