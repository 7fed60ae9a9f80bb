"""Running a solve: plans, subproblems, Dask, checkpoints and progress."""
