"""`matchwright solve`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from matchwright.commands.common import check_outputs, new_command, say, show
from matchwright.engine.match import Match
from matchwright.engine.solve import solve
from matchwright.engine.writing import write_table
from matchwright.instances import catalog
from matchwright.instances.design_file import DesignFile
from matchwright.solvers.errors import DataError, SpecError, suggest

_OPTIONS = ("solver", "time_limit", "gap", "seed", "workers")


def add_commands(commands: Any) -> None:
    add = new_command(
        commands, "solve", _solve, "find a match, and print its sizes, gap and balance"
    )
    add(
        "source",
        help="a stored instance, a data file with --design, or a TOML design that names its data",
    )
    add("--design", type=Path, metavar="TOML", help="the design for a data file")
    add("--out", type=Path, metavar="CSV", help="write the matched data (.csv or .tsv)")
    add("--prefix", default="", help="put this before the columns that --out adds")
    add("--save", type=Path, metavar="FILE", help="save the match for matchwright.load")
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keep a multilevel run's work, and resume from it",
    )
    add("--solver", help="a backend's name (default: auto)")
    add("--time-limit", type=float, metavar="SECONDS", help="search until then, or a proof")
    add("--gap", type=float, help="search until the gap is this small (0.01 is 1%%)")
    add("--seed", type=int, help="default: 0")
    add("--workers", type=int, help="threads (default: all cores)")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on in a terminal")


def _solve(arguments: argparse.Namespace) -> None:
    file, data = _sources(arguments.source, arguments.design)
    if arguments.out and arguments.out.suffix.lower() not in (".csv", ".tsv"):
        raise SpecError(
            f"--out writes text, not {arguments.out.name}. End the name in .csv or .tsv."
        )
    if arguments.prefix and not arguments.out:
        raise SpecError("--prefix names the columns that --out adds. Add --out.")
    outputs = {f"--{name}": getattr(arguments, name) for name in ("out", "save", "checkpoint")}
    check_outputs(outputs, [*file.inputs, *([data] if data else [])])
    study = file.study(data)
    if arguments.out:
        # Better now than after a long search.
        added = ["subclass", "weights", *["cluster_pair"] * (file.formulation.depth > 0)]
        for name in added:
            if study.level().has_column(arguments.prefix + name):
                raise DataError(f"The data already have {name!r}, which --out adds. Use --prefix.")
    given = {k: getattr(arguments, k) for k in _OPTIONS if getattr(arguments, k) is not None}
    match = solve(
        file.formulation,
        study,
        progress=arguments.progress,
        checkpoint=arguments.checkpoint,
        **file.options | given,
    )
    if arguments.save:
        match.save(arguments.save)
    if arguments.out and (
        n := write_table(match.matched_data(prefix=arguments.prefix), arguments.out)
    ):
        say(f"{n:,} cells that a spreadsheet would run as formulas now start with an apostrophe")
    figures = (
        "status",
        "objective",
        "bound",
        "gap",
        "solver",
        "seconds",
        "n_treated",
        "n_control",
        "notes",
    )
    show(arguments, _report(match, file), {name: getattr(match, name) for name in figures})


def _sources(source: str, design: Path | None) -> tuple[DesignFile, Path | None]:
    """The design, and the data file if it is not the design's own."""
    if design is not None:
        if source in catalog.names() and not Path(source).is_file():
            stored = catalog.find(source)
            return replace(
                DesignFile.read(design), data=stored.data, generator=stored.generator
            ), stored.data
        return DesignFile.read(design), Path(source)
    if source in catalog.names():
        return catalog.find(source), None
    if source.lower().endswith(".toml"):
        return DesignFile.read(Path(source)), None
    if Path(source).exists():
        raise SpecError(f"{source} is taken for data, which need a design: add --design FILE.toml.")
    raise SpecError(f"{source!r} is no file or stored instance. {suggest(source, catalog.names())}")


def _report(match: Match, file: DesignFile) -> str:
    parts = [*filter(None, [file.about.get("title")]), repr(match)]
    columns = ["smd_before", "smd_after", "mean_treated_after", "mean_control_after", "ks_after"]
    for level in match._levels():
        if match._covariates(level):
            table = match._design_balance(level)[columns].rename_axis(None)
            text = table.to_string(float_format=lambda value: f"{value:z.3f}")
            parts.append(f"Balance of {level.noun}, in pooled SDs before matching\n{text}")
    return "\n\n".join(map(str, parts))
