"""The `matchwright` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from matchwright import __version__
from matchwright.commands import analyse, bench, solve
from matchwright.commands.common import say
from matchwright.solvers.errors import InfeasibleError, MatchError, SolverError
from matchwright.solvers.memory import TooLargeError

_EXIT_CODES = {InfeasibleError: 3, SolverError: 4, TooLargeError: 5}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code.

    The codes are 0 for success, 2 for bad input, 3 for an infeasible design, 4 if no match was
    found, 5 for a problem too large for memory, and 130 after Ctrl-C.
    """
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            arguments.command(arguments)
        sys.stdout.flush()
    except MatchError as error:
        say(f"error: {error}")
        return _EXIT_CODES.get(type(error), 2)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        if error.filename is None:
            raise
        say(f"error: Cannot use {error.filename}: {error.strerror}. Check the path and its access.")
        return 2
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="matchwright", description="Matched designs for causal inference.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"matchwright {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (solve, analyse, bench):
        module.add_commands(commands)
    return parser
