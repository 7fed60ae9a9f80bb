"""Inverting a test: finding the value at which a condition stops holding.

The search doubles its step until it brackets the change, and then bisects. It needs no continuity,
which matters because the p-value of a rank test is a step function.
"""

import math
from collections.abc import Callable

_DOUBLINGS = 24
HALVINGS = 28


def boundary(
    holds: Callable[[float], bool], start: float, step: float, halvings: int = HALVINGS
) -> float:
    """Return the point at which `holds` turns from true to false, in the direction of `step`.

    The point may lie on either side of `start`. It is infinite if the condition never changes.
    """
    if holds(start + step * 2.0**_DOUBLINGS):
        return math.copysign(math.inf, step)
    inside = holds(start)
    near = start
    stride = step if inside else -step
    for doubling in range(_DOUBLINGS + 1):
        far = start + stride * 2.0**doubling
        if holds(far) != inside:
            break
        near = far
    else:
        return math.copysign(math.inf, stride)
    for _ in range(halvings):
        middle = (near + far) / 2
        near, far = (middle, far) if holds(middle) == inside else (near, middle)
    return _shortest(near, far)


def _shortest(a: float, b: float) -> float:
    """Return the shortest decimal near a bracket, so that a jump at 2.5 is not 2.4999999."""
    middle = (a + b) / 2
    candidates = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(value for value in (0.0, *candidates) if abs(value - middle) <= abs(b - a))
