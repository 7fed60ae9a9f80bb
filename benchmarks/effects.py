"""The time of the default estimate, on an outcome that needs the flexible model.

python benchmarks/effects.py

B is the yardstick of everyday.py. The true effect is 0.5.
"""

import time

import numpy as np
from everyday import CALIPER, claims, yardstick

import matchwright as mw

# For each number of units, the most time that the estimate may take, in multiples of B.
TARGETS = {5_000: 2, 1_000_000: 20}


def measure(n):
    study = claims(n)
    frame = study.data
    noise = np.random.default_rng(1).normal(size=n)
    curves = 0.5 * ((frame["age"] - 62) / 14) ** 2 + frame["dx0"] * np.sqrt(frame["visits"])
    outcome = np.log(frame["cost"]) + curves + 0.5 * frame["z"] + noise
    match = mw.solve(CALIPER, study, progress=False).join(outcome.to_frame("y"))
    began = time.perf_counter()
    effect = mw.estimators.matching_effect(match, "y")
    return time.perf_counter() - began, effect


if __name__ == "__main__":
    b = min(yardstick(), yardstick())
    print(f"B = {b:.2f} s")
    for n, most in TARGETS.items():
        seconds, effect = measure(n)
        print(
            f"{n:,} units: {effect.estimate:.3f} ± {effect.std_error:.3f} ({effect.method}), "
            f"{seconds:.1f} s, {seconds / b:.1f} B; target {most} B"
        )
