"""The results of subproblems as lists of arrays, which is how a checkpoint holds them."""

import numpy as np

from matchwright.engine.match.matched import Layers, Matched, Result
from matchwright.solvers.anytime import Choice, State
from matchwright.solvers.outcome import Outcome, infeasible, solved


def _layer_arrays(layers: Layers) -> list[np.ndarray]:
    return [array for m in layers for array in (m.items, m.treated, m.control, m.distance)]


def _layers(arrays: list[np.ndarray]) -> Layers:
    return tuple(Matched(*arrays[k : k + 4]) for k in range(0, len(arrays), 4))


def state_arrays(states: list[State]) -> list[np.ndarray]:
    """Return a search's states as one list of arrays.

    Each state begins with an array of its lower value, its upper value and the number of arrays
    that follow. Those are the chosen items, and then four for each layer of an inner match.
    """
    arrays = []
    for lower, upper, best in states:
        own = [] if best is None else [best.items, *_layer_arrays(best.payload or ())]
        arrays += [np.array([lower, upper, len(own)], dtype=np.float64), *own]
    return arrays


def read_states(arrays: list[np.ndarray]) -> list[State]:
    """Return the states that `state_arrays` wrote."""
    states: list[State] = []
    while arrays:
        lower, upper, count = arrays[0].tolist()
        own, arrays = arrays[1 : 1 + int(count)], arrays[1 + int(count) :]
        states.append(
            (lower, upper, Choice(own[0], payload=_layers(own[1:]) or None) if own else None)
        )
    return states


def attempt_arrays(outcome: Outcome[Result]) -> list[np.ndarray]:
    """Return a decided outcome as arrays. An empty list stands for proven infeasibility."""
    if outcome.is_infeasible:
        return []
    result = outcome.solution
    values = np.array([result.objective, result.bound], dtype=np.float64)
    return [values, *_layer_arrays(result.layers)]


def read_attempt(arrays: list[np.ndarray]) -> Outcome[Result]:
    """Return the outcome that `attempt_arrays` wrote."""
    if not arrays:
        return infeasible()
    objective, bound = arrays[0].tolist()
    return solved(Result(_layers(arrays[1:]), objective, None if np.isnan(bound) else bound))
