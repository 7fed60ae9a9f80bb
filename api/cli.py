"""The `matchwright` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from matchwright import __version__
from matchwright.engine.match import Match
from matchwright.engine.solve import solve
from matchwright.engine.writing import write_table
from matchwright.instances import catalog
from matchwright.instances.design_file import DesignFile
from matchwright.solvers.backend import Kind
from matchwright.solvers.errors import (
    DataError,
    InfeasibleError,
    MatchError,
    SolverError,
    SpecError,
    suggest,
)
from matchwright.solvers.registry import backend_names, get_backend

_EXIT_CODES = {InfeasibleError: 3, SolverError: 4}
_OPTIONS = ("solver", "time_limit", "gap", "seed", "workers")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 done, 2 bad input, 3 infeasible, 4 no match found, 130 interrupted."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            arguments.command(arguments)
        sys.stdout.flush()
    except MatchError as error:
        _say(f"error: {error}")
        return _EXIT_CODES.get(type(error), 2)
    except KeyboardInterrupt:
        _say("interrupted before a match was found")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _say(text: str) -> None:
    print(f"matchwright: {text}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="matchwright", description="Matched designs for causal inference.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"matchwright {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser(
        "solve", help="find a match, and print its sizes, gap and balance", allow_abbrev=False
    )
    command.set_defaults(command=_solve)
    add = command.add_argument
    add(
        "source",
        help=f"a stored instance ({', '.join(catalog.names())}), a CSV or TSV file with --design, "
        "or a TOML design that names its data",
    )
    add("--design", type=Path, metavar="TOML", help="the design for a data file")
    add("--out", type=Path, metavar="CSV", help="write the matched data (.csv or .tsv)")
    add("--prefix", default="", help="put this before the columns that --out adds")
    add("--save", type=Path, metavar="FILE", help="save the match for matchwright.load")
    add("--solver", help="a backend's name (default: auto)")
    add("--time-limit", type=float, metavar="SECONDS", help="search until then, or a proof")
    add("--gap", type=float, help="search until the gap is this small (0.01 is 1%%)")
    add("--seed", type=int, help="default: 0")
    add("--workers", type=int, help="threads (default: all cores)")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on in a terminal")
    commands.add_parser("solvers", help="list the backends").set_defaults(command=_solvers)
    return parser


def _solvers(_: argparse.Namespace) -> None:
    for name in backend_names():
        try:
            can = get_backend(name).capabilities
            state = ", ".join(kind.name.lower() for kind in Kind if can.takes(kind))
        except SpecError as error:
            state = f"unavailable: {error}"
        print(f"{name:<10} {state}")


def _solve(arguments: argparse.Namespace) -> None:
    file, data = _sources(arguments.source, arguments.design)
    _check_outputs(arguments, [*file.inputs, *([data] if data else [])])
    study = file.study(data)
    if arguments.out:
        # Better now than after a long search.
        added = ["subclass", "weights", *["cluster_pair"] * (file.formulation.depth > 0)]
        for name in added:
            if study.level().has_column(arguments.prefix + name):
                raise DataError(f"The data already have {name!r}, which --out adds. Use --prefix.")
    given = {k: getattr(arguments, k) for k in _OPTIONS if getattr(arguments, k) is not None}
    match = solve(file.formulation, study, progress=arguments.progress, **file.options | given)
    if arguments.save:
        match.save(arguments.save)
    if arguments.out and (
        n := write_table(match.matched_data(prefix=arguments.prefix), arguments.out)
    ):
        _say(f"{n:,} cells that a spreadsheet would run as formulas now start with an apostrophe")
    print(_report(match, file))


def _sources(source: str, design: Path | None) -> tuple[DesignFile, Path | None]:
    """The design, and the data file if it is not the design's own."""
    if design is not None:
        stored = source in catalog.names() and not Path(source).is_file()
        return DesignFile.read(design), catalog.find(source).data if stored else Path(source)
    if source in catalog.names():
        return catalog.find(source), None
    if source.lower().endswith(".toml"):
        return DesignFile.read(Path(source)), None
    if Path(source).exists():
        raise SpecError(f"{source} is taken for data, which need a design: add --design FILE.toml.")
    raise SpecError(f"{source!r} is no file or stored instance. {suggest(source, catalog.names())}")


def _check_outputs(arguments: argparse.Namespace, inputs: list[Path]) -> None:
    if arguments.out and arguments.out.suffix.lower() not in (".csv", ".tsv"):
        raise SpecError(
            f"--out writes text, not {arguments.out.name}. End the name in .csv or .tsv."
        )
    if arguments.prefix and not arguments.out:
        raise SpecError("--prefix names the columns that --out adds. Add --out.")
    taken = list(inputs)
    for flag, path in (("--out", arguments.out), ("--save", arguments.save)):
        if path is None:
            continue
        if any(_same(path, other) for other in taken):
            raise SpecError(f"{flag} {path} would overwrite a file in use. Choose another name.")
        if path.is_dir() or not path.parent.is_dir():
            raise SpecError(f"{flag} {path} must be a file in a folder that exists.")
        taken.append(path)


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _report(match: Match, file: DesignFile) -> str:
    parts = [*filter(None, [file.about.get("title")]), repr(match)]
    columns = ["smd_before", "smd_after", "mean_treated_after", "mean_control_after", "ks_after"]
    for level in match._levels():
        if match._covariates(level):
            table = match._design_balance(level)[columns].rename_axis(None)
            text = table.to_string(float_format=lambda value: f"{value:z.3f}")
            parts.append(f"Balance of {level.noun}, in pooled SDs before matching\n{text}")
    return "\n\n".join(map(str, parts))
