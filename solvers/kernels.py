"""The compiled kernels. Importing one compiles it, or loads it from numba's cache.

They release the GIL, do a bounded amount of work and draw random numbers only from the seed they
are given, so threads can run them in any order with the same results.
"""

import importlib

KERNELS = (
    "annealing.anneal",
    "balancing.exchange",
    "blossom.edmonds",
    "flows.augment",
    "flows.slopes",
    "flows.tree",
    "selection.simplex",
    "selection.swaps",
)


def load_kernels() -> None:
    for name in KERNELS:
        importlib.import_module(f"{__package__}.{name}")
