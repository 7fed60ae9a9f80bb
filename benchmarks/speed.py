"""Speed against baselines that are timed in the same run.

    python benchmarks/speed.py [CASE ...] [--data FOLDER]

FOLDER holds data/rhc.csv, data/nsw_cps.csv and make_voucher.py, which are not distributed.
Each case runs in a process of its own, after a warm-up that loads the kernels.
"""

import argparse
import platform
import subprocess
import sys
from pathlib import Path

import cardinality_cases
import flow_cases
import inference_cases

CASES = cardinality_cases.CASES | flow_cases.CASES | inference_cases.CASES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    if arguments.child:
        try:
            CASES[arguments.cases[0]](arguments.data)
        except FileNotFoundError as error:
            print(f"  skipped: {error}")
        return
    print(f"Python {platform.python_version()} on {platform.machine()}")
    for case in arguments.cases or CASES:
        print(case, flush=True)
        command = [sys.executable, __file__, case, "--child", "--data", str(arguments.data)]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
