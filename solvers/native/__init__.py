"""Compiled kernels. Importing a module here compiles it, or loads it from numba's cache.

The kernels release the GIL, do a bounded amount of work and draw random numbers only from the
seed they are given, so threads can run them in any order with the same results.
"""
