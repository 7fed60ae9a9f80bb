"""`matchwright solve`."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from matchwright.commands.common import (
    add_study_flags,
    check_outputs,
    new_command,
    show,
    study_flags,
    table_text,
)
from matchwright.engine.data.study import Study
from matchwright.engine.diagnostics.display import design_balance
from matchwright.engine.io.writing import as_typed, table_kind, write_table
from matchwright.engine.match.match import Match
from matchwright.engine.solve import solve
from matchwright.formulations.analysis.conflicts import explain
from matchwright.formulations.constraints.common_support import CommonSupport
from matchwright.formulations.constraints.mean_balance import MeanBalance
from matchwright.formulations.designs.cardinality import Cardinality
from matchwright.instances import catalog
from matchwright.instances.design_file import DesignFile
from matchwright.solvers.errors import DataError, InfeasibleError, SpecError, suggest

_OPTIONS = ("solver", "time_limit", "gap", "seed", "workers")
_FIGURES = (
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


def add_commands(commands: Any) -> None:
    add = new_command(
        commands, "solve", _solve, "find a match, and print its sizes, gap and balance"
    )
    add(
        "source",
        help="a stored instance, a data file with --design, or a TOML design that names its data",
    )
    add("--design", type=Path, metavar="TOML", help="the design for a data file")
    add(
        "--balance",
        nargs="+",
        metavar="COLUMN",
        help="or the largest sample with these means balanced",
    )
    add("--tol", type=float, help="for --balance, in SDs (default: 0.1)")
    add(
        "--common-support",
        nargs="+",
        metavar="COLUMN",
        help="first leave out the units outside the other group's range of these",
    )
    add_study_flags(add)
    add(
        "--explain", action="store_true", help="if there is no match, find the constraints at fault"
    )
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="write the matched data (.csv, .tsv, .xlsx or .parquet)",
    )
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
    file = _design(arguments)
    if arguments.out:
        table_kind(arguments.out)
    elif arguments.prefix:
        raise SpecError("--prefix names the columns that --out adds. Add --out.")
    check_outputs(
        {f"--{k}": getattr(arguments, k) for k in ("out", "save", "checkpoint")}, file.inputs
    )
    study, source = file.opened()
    if arguments.out:
        _check_added_columns(study, file, arguments.prefix)
    options = file.options | {k: v for k in _OPTIONS if (v := getattr(arguments, k)) is not None}
    try:
        match = solve(
            file.formulation,
            study,
            progress=arguments.progress,
            checkpoint=arguments.checkpoint,
            **options,
        )
    except InfeasibleError as error:
        if arguments.explain:
            raise InfeasibleError(repr(explain(file.formulation, study))) from None
        raise InfeasibleError(str(error).replace("explain(design, study)", "--explain")) from None
    if arguments.save:
        match.save(arguments.save)
    if arguments.out:
        rows = match.matched_data(prefix=arguments.prefix)
        write_table(as_typed(rows, source, arguments.out), arguments.out)
    show(arguments, _summary(match, file), {name: getattr(match, name) for name in _FIGURES})


def _check_added_columns(study: Study, file: DesignFile, prefix: str) -> None:
    """Refuse a clash with the columns that --out adds now, rather than after a long search."""
    added = ["subclass", "weights"]
    if file.formulation.depth:
        added.append("cluster_pair")
    for name in added:
        if study.level().has_column(prefix + name):
            raise DataError(f"The data already have {name!r}, which --out adds. Use --prefix.")


def _design(arguments: argparse.Namespace) -> DesignFile:
    """Return the design, with the data and the roles that the command line gives it."""
    instance = _instance(arguments.source)
    file = _chosen_design(arguments, instance)
    if arguments.common_support:
        trimmed = _with_constraint(file.formulation, CommonSupport(arguments.common_support))
        file = replace(file, formulation=trimmed)
    file = replace(file, roles=file.roles | study_flags(arguments))
    if instance is None:
        path = Path(arguments.source)
        return replace(file, data=path, generator=None, inputs=[*file.inputs, path])
    inputs = file.inputs + instance.inputs
    return replace(file, data=instance.data, generator=instance.generator, inputs=inputs)


def _instance(source: str) -> DesignFile | None:
    """Return the stored instance or TOML file that `source` names, or None for a data file."""
    stored = source in catalog.names() and not Path(source).is_file()
    if stored or source.lower().endswith(".toml"):
        return catalog.find(source)
    if not Path(source).exists():
        raise SpecError(
            f"{source!r} is no file or stored instance. {suggest(source, catalog.names())}"
        )
    return None


def _chosen_design(arguments: argparse.Namespace, instance: DesignFile | None) -> DesignFile:
    """Return the design from --design or --balance, or else the instance's own."""
    if arguments.design and arguments.balance:
        raise SpecError("--balance is a design of its own. Leave it, or --design, out.")
    if arguments.tol is not None and not arguments.balance:
        raise SpecError("--tol is the tolerance of --balance. Add that, or set tol in the design.")
    if arguments.design:
        return DesignFile.read(arguments.design)
    if arguments.balance:
        roles = instance.roles if instance else {}
        if "treatment" not in roles | study_flags(arguments):
            raise SpecError("--balance needs the treatment's column. Add --treatment.")
        tolerance = 0.1 if arguments.tol is None else arguments.tol
        design = Cardinality(MeanBalance(arguments.balance, tolerance))
        file = DesignFile(Path(arguments.source), design, {}, {}, {}, {}, None, None, [])
        return replace(file, roles=roles)
    if instance is None:
        raise SpecError(
            f"{arguments.source} is taken for data, which need a design: add --design FILE.toml, "
            "or --treatment and --balance."
        )
    return instance


def _with_constraint(design: Any, constraint: CommonSupport) -> Any:
    """Return the design with one more constraint on its units."""
    if design.depth:
        return replace(design, units=_with_constraint(design.units, constraint))
    return design.with_constraints([*design.listed_constraints, constraint])


def _summary(match: Match, file: DesignFile) -> str:
    parts = [*filter(None, [file.about.get("title")]), repr(match)]
    for level, table in design_balance(match).items():
        parts.append(f"Balance of {level.noun}, in pooled SDs before matching\n{table_text(table)}")
    return "\n\n".join(map(str, parts))
