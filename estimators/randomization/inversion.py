"""Finding where a condition on a number stops holding."""

import math
from collections.abc import Callable

_DOUBLINGS, _HALVINGS = 24, 28


def boundary(holds: Callable[[float], bool], start: float, step: float) -> float:
    """The point that has `holds` behind it, and not ahead of it, in the direction of `step`.

    It is infinite if the condition holds far ahead, or fails far behind.
    """
    if holds(start + step * 2.0**_DOUBLINGS):
        return math.copysign(math.inf, step)
    inside = holds(start)
    near, stride = start, step if inside else -step
    for doubling in range(_DOUBLINGS + 1):
        far = start + stride * 2.0**doubling
        if holds(far) != inside:
            break
        near = far
    else:
        return math.copysign(math.inf, stride)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (middle, far) if holds(middle) == inside else (near, middle)
    return _shortest(near, far)


def _shortest(a: float, b: float) -> float:
    """The shortest decimal near the bracket, so that a jump at 2.5 is not given as 2.4999999."""
    middle = (a + b) / 2
    candidates = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(value for value in (0.0, *candidates) if abs(value - middle) <= abs(b - a))
