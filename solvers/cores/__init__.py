"""Large integer programs, solved on a growing subset of their variables: the core."""
