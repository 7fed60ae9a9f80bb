"""The compiled kernels. Importing one compiles it, or loads it from numba's cache.

They release the GIL, do a bounded amount of work and draw random numbers only from the seed they
are given, so threads can run them in any order with the same results.
"""

KERNELS = (
    "annealing.anneal",
    "balancing.exchange",
    "flows.augment",
    "flows.tree",
    "selection.simplex",
    "selection.swaps",
)
