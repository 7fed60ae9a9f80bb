"""`matchwright balance`, `estimate` and `report`."""

import argparse
import inspect
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matchwright import estimators
from matchwright.commands.common import (
    add_study_flags,
    check_outputs,
    new_command,
    show,
    study_flags,
    table_text,
)
from matchwright.engine.data.level import SCALES
from matchwright.engine.diagnostics.balance_plots import love_height
from matchwright.engine.diagnostics.plotting import detached, figure_kind, save_figure
from matchwright.engine.io.writing import table_kind, write_table
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match, load
from matchwright.engine.match.sets import ESTIMANDS
from matchwright.estimators.randomization.options import RandomizationKeywords
from matchwright.estimators.randomization.sensitivity import SensitivityValue
from matchwright.estimators.results import Estimate
from matchwright.instances.design_file import open_study
from matchwright.reporting import report
from matchwright.solvers.errors import SpecError

_METHODS: dict[str, Callable[..., Any]] = {
    "matching": estimators.matching_effect,
    "hodges-lehmann": estimators.hodges_lehmann,
    "test": estimators.randomization_test,
    "equivalence": estimators.equivalence_test,
    "sensitivity": estimators.sensitivity_value,
    "paired": estimators.paired_cluster_effect,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "level": {"type": float, "help": "of the interval (default: 0.95)"},
    "gamma": {"type": float, "help": "the hidden bias to allow for"},
    "alternative": {"help": "greater, less or two-sided; sensitivity follows the estimate's sign"},
    "effect": {"type": float, "help": "the hypothesized effect"},
    "margin": {"type": float, "help": "for equivalence, in the outcome's units"},
    "adjust": {"nargs": "*", "metavar": "COLUMN", "help": "covariates; alone, the design's"},
    "scores": {},
    "trim": {"type": float, "help": "for --scores huber"},
    "contrast": {"help": "difference, ratio or odds_ratio"},
    "by": {"metavar": "COLUMN", "help": "an effect for each of its values"},
    "weights": {},
    "outcome_model": {"help": "auto, none, linear, sieve, spline or forest"},
    "covariates": {"nargs": "+", "metavar": "COLUMN", "help": "for the outcome model"},
    "variance": {},
    "between": {"nargs": 2, "metavar": "GROUP", "help": "two of several groups"},
    "estimand": {"help": "SATE, CATE, UATE or PATE; with --sets also ATT, ATC or ATE"},
    "population": {"metavar": "COLUMN"},
    "received": {"metavar": "COLUMN"},
    "seed": {"type": int},
}


def add_commands(commands: Any) -> None:
    add = _on_a_match(commands, "balance", _balance, "print the balance of a match")
    add("--columns", nargs="+", metavar="COLUMN", help="default: those of the design")
    add("--level", default="unit", help="unit, cluster, or a cluster column")
    add("--weights", help="a column, or size for clusters")
    add("--by", metavar="COLUMN", help="the balance for each of its values")
    add("--scale", default="pooled", choices=SCALES, help="which SD")
    add("--out", type=Path, metavar="FILE", help="write the whole table")
    add("--plot", type=Path, metavar="FILE", help="write a love plot (.png, .pdf or .svg)")
    estimate = _on_a_match(commands, "estimate", _estimate, "estimate an effect, or test one")
    page = _on_a_match(commands, "report", _report, "write a match as one HTML page")
    page("--out", type=Path, required=True, metavar="HTML")
    page("--columns", nargs="+", metavar="COLUMN", help="to show (default: those of the design)")
    page("--title", default="Matched sample")
    page("--no-adjust", action="store_true", help="leave the rank methods unadjusted")
    for add in (estimate, page):
        add("--outcome", metavar="COLUMN", required=add is estimate)
        add("--method", nargs="+", choices=_METHODS, help="default: matching")
        add("--drop-missing", action="store_true", help="leave out rows without an outcome")
        for name, settings in _OPTIONS.items():
            add(f"--{name.replace('_', '-')}", **settings)


def _on_a_match(commands: Any, name: str, action: Any, summary: str) -> Any:
    """Add a command that reads a match, and return its `add_argument`."""
    add = new_command(commands, name, action, summary)
    add("source", type=Path, help="a match from solve --save, or a data file with --sets")
    add("--join", type=Path, metavar="FILE", help="add this table's columns by the study's id")
    add("--sets", metavar="COLUMN", help="the column that labels sets matched elsewhere")
    add("--unit", metavar="COLUMN", help="with --sets: identifies who is in several sets")
    add_study_flags(add)
    return add


def _match(arguments: argparse.Namespace, **outputs: Path | None) -> Match:
    """Check the paths of the `outputs`, then return the match that the arguments name."""
    check_outputs(
        {f"--{k}": path for k, path in outputs.items()},
        filter(None, [arguments.source, arguments.join]),
    )
    roles = study_flags(arguments)
    if arguments.sets:
        if "treatment" not in roles:
            raise SpecError("--sets needs the treatment's column. Add --treatment.")
        estimand = "ATT"
        if getattr(arguments, "estimand", None) in ESTIMANDS:
            estimand = arguments.estimand
            arguments.estimand = None  # It sets the match's weights, so no estimator gets it.
        study = open_study(arguments.source, roles)[0]
        match = Match.from_sets(study, arguments.sets, unit=arguments.unit, estimand=estimand)
    elif arguments.unit:
        raise SpecError("--unit tells who is in several of the sets. Add --sets.")
    elif roles or (arguments.source.is_file() and not zipfile.is_zipfile(arguments.source)):
        raise SpecError(
            "Give a match saved by solve --save alone, or a data file with --sets and --treatment."
        )
    else:
        match = load(arguments.source)
    if arguments.join and match.study.id is None:
        raise SpecError("--join needs ids, and this study has only row numbers. Solve with --id.")
    return match.join(arguments.join) if arguments.join else match


def _balance(arguments: argparse.Namespace) -> None:
    for path, kind in ((arguments.out, table_kind), (arguments.plot, figure_kind)):
        if path:
            kind(path)
    match = _match(arguments, out=arguments.out, plot=arguments.plot)
    options = {name: getattr(arguments, name) for name in ("columns", "level", "weights", "scale")}
    table = match.balance(**options, by=arguments.by)
    sizes = match.sizes()
    if arguments.out:
        write_table(table, arguments.out)
    if arguments.plot:
        ax = detached(love_height(table))
        save_figure(match.plot_balance(**options, ax=ax), arguments.plot)
    text = f"{table_text(table)}\nThe SD is {table.attrs['sd']}.\n\n{sizes.round(1)}"
    show(
        arguments,
        text,
        {"balance": table.reset_index(), "sd": table.attrs["sd"], "sizes": sizes.reset_index()},
    )


def _results(match: Match, arguments: argparse.Namespace, adjust: bool = False) -> list[Any]:
    """Run each --method on the outcome, and return the results.

    With `adjust`, the rank methods adjust for the design's covariates unless others are named.
    """
    given = _given_options(arguments)
    if arguments.outcome is None:
        if given or arguments.method or arguments.drop_missing:
            raise SpecError("The options of an estimate need an outcome. Add --outcome.")
        return []
    missing = "drop" if arguments.drop_missing else "error"
    runs = [
        partial(method, match, arguments.outcome, **options, missing=missing)
        for method, options in _calls(arguments.method or ["matching"], given, adjust)
    ]
    results = [run() for run in runs]
    if {"alternative", "margin", "effect"} & set(given) or (side := _side(results)) is None:
        return results
    # Ranks can point the other way from a mean, and the Gamma must be that of the estimate shown.
    return [
        run(alternative=side)
        if isinstance(result, SensitivityValue) and result.alternative != side
        else result
        for run, result in zip(runs, results, strict=True)
    ]


def _given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the estimators' options that were given, with the values that Python calls take."""
    given = {k: v for k in _OPTIONS if (v := getattr(arguments, k)) is not None}
    if given.get("outcome_model") == "none":
        given["outcome_model"] = None
    if given.get("adjust") == []:
        given["adjust"] = True
    return given


def _calls(
    methods: list[str], given: dict[str, Any], adjust: bool
) -> list[tuple[Callable[..., Any], dict[str, Any]]]:
    """Return each method's function and its options. An option that none takes is an error."""
    if "equivalence" in methods and "margin" not in given:
        raise SpecError("The method equivalence needs --margin.")
    offered = {"adjust": True} | given if adjust else given
    calls = []
    for name in methods:
        known = set(inspect.signature(_METHODS[name]).parameters)
        if "options" in known:
            known |= set(RandomizationKeywords.__annotations__)
        calls.append((_METHODS[name], {k: v for k, v in offered.items() if k in known}))
    if unused := [k for k in given if not any(k in options for _, options in calls)]:
        raise SpecError(
            f"--{unused[0].replace('_', '-')} does not apply to this --method. Leave it out, or "
            "choose another."
        )
    return calls


def _side(results: list[Any]) -> str | None:
    """Return the one-sided alternative that the first estimate points to, if there is one."""
    for result in results:
        if isinstance(result, Estimate) and result.estimate is not None:
            no_effect = 1 if "contrast" in result.details else 0
            if result.estimate != no_effect:
                return "greater" if result.estimate > no_effect else "less"
    return None


def _estimate(arguments: argparse.Namespace) -> None:
    results = _results(_match(arguments), arguments)
    rows = [row for result in results for row in result.tidy().to_dict("records")]
    show(arguments, "\n\n".join(map(repr, results)), rows[0] if len(rows) == 1 else rows)


def _report(arguments: argparse.Namespace) -> None:
    match = _match(arguments, out=arguments.out)
    if arguments.no_adjust and arguments.adjust is not None:
        raise SpecError("--adjust and --no-adjust contradict each other. Leave one out.")
    designed = match.solver is not None and any(anatomy(match).record.covariates)
    report(
        match,
        arguments.out,
        _results(match, arguments, designed and not arguments.no_adjust),
        title=arguments.title,
        columns=arguments.columns,
    )
    show(arguments, f"Wrote {arguments.out}", {"path": arguments.out})
