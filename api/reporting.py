"""A match as one self-contained HTML page."""

import base64
import dataclasses
import io
import os
import warnings
from collections.abc import Iterable
from importlib import metadata, resources
from typing import Any

import pandas as pd

from matchwright.engine.arguments import Columns, column_names
from matchwright.engine.data.level import Level
from matchwright.engine.diagnostics.balance import SD_WORDS, has_few_categories, sides
from matchwright.engine.diagnostics.balance_plots import love_height, love_plot
from matchwright.engine.diagnostics.display import design_balance, who_matched
from matchwright.engine.diagnostics.plotting import detached
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.model.spec import Spec
from matchwright.estimators.interference.effects import InterferenceEffects
from matchwright.estimators.results import Estimate, Value, shown
from matchwright.estimators.sample import analysable
from matchwright.solvers.errors import SpecError
from matchwright.solvers.files import replacing

_MOST_DISTRIBUTIONS, _STATED = 12, ("tol", "slack", "k", "estimand")
_BALANCE = {
    "smd_before": "SMD before",
    "smd_after": "SMD after",
    "variance_ratio_after": "Variance ratio",
    "ks_after": "KS",
    "tv_after": "TV",
}


def report(
    match: Match,
    path: str | os.PathLike[str],
    estimates: Iterable[Estimate | Value] | Estimate | Value = (),
    *,
    title: str = "Matched sample",
    columns: Columns | None = None,
) -> None:
    """Write who was matched, the balance, `estimates` and the design as one HTML file.

    `columns` replaces the design's as those that are shown.
    """
    import jinja2

    results = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    if not all(isinstance(result, Estimate | Value) for result in results):
        hint = " Pass its indirect(...) or the like." * any(
            isinstance(r, InterferenceEffects) for r in results
        )
        raise SpecError(f"estimates must be results from matchwright.estimators.{hint}")
    names = None if columns is None else column_names("columns", columns)
    tables = (
        design_balance(analysable(match))
        if names is None
        else {
            level: match.balance(names, level.name) for level in anatomy(analysable(match)).levels()
        }
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["figure"] = _figure
    template = environment.from_string(
        (resources.files("matchwright") / "report.html").read_text("utf-8")
    )
    page = template.render(
        title=title,
        summary=_summary(match, tables),
        certificate=_certificate(match),
        notes=match.notes,
        sizes=_headed(match.sizes().round({"effective": 0}).astype(int)),
        estimates=[result.parts_shown() for result in results],
        levels=[_level(match, level, table, names) for level, table in tables.items()],
        sd=SD_WORDS["pooled"],
        design=anatomy(match).record.design
        if match.formulation is None
        else _written(match.formulation),
        version=metadata.version("matchwright"),
    )
    with replacing(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _summary(match: Match, tables: dict[Level, pd.DataFrame]) -> list[tuple[str, str]]:
    rows = [(f"Matched {own.noun}", who_matched(match, own)) for own in anatomy(match).levels()]
    for level, table in tables.items():
        before, after = (table[name].abs().fillna(0) for name in ("smd_before", "smd_after"))
        words = (
            f"The largest standardized difference is {after.max():.3f} ({after.idxmax()}); before "
            f"matching it was {before.max():.3f}. Beyond 0.1: {(after > 0.1 + 1e-9).sum():,} of "
            f"{len(after):,} variables."
        )
        rows.append((f"Balance of {level.noun}", words))
    return [*rows, ("Checks", _verdict(match))]


def _verdict(match: Match) -> str:
    if match.solver is None:
        return "This match was made elsewhere, so it has no certificate."
    checked = "Every constraint was checked against the data."
    if not getattr(match.formulation, "pair_units", True):
        checked += " Clusters are kept whole, so those on their units need not hold in this sample."
    if match.gap is None:
        return f"{checked} How far the match is from the best possible is unknown."
    if match.gap == 0:
        return f"{checked} The match is proven to be the best that the design allows."
    return (
        f"{checked} The best match that the design allows is at most {100 * match.gap:.3g}% better."
    )


def _certificate(match: Match) -> list[tuple[str, str]]:
    if match.solver is None:
        return []
    values = ("unknown" if v is None else f"{v:,.10g}" for v in (match.objective, match.bound))
    rows = [("Status", match.status), *zip(("Objective", "Proven bound"), values, strict=True)]
    if (design := match.formulation) is not None:
        rows[1] = "Objective", f"{rows[1][1]}: {design.objective_words}"
    if match.imbalance is not None:
        rows.append(("Imbalance by level", ", ".join(f"{v:g}" for v in match.imbalance)))
    return [*rows, ("Solved by", f"{match.solver}, in {match.seconds:.2f} s")]


def _level(
    match: Match, level: Level, table: pd.DataFrame, columns: Columns | None
) -> dict[str, Any]:
    names = tuple(columns or anatomy(match).covariates(level))
    worst = {name: match.balance(name, level.name)["smd_before"].abs().max() for name in names}
    drawn = [
        name
        for name in pd.Series(worst).fillna(0).nlargest(_MOST_DISTRIBUTIONS).index
        if level.is_text(name) or level.is_number(name)
    ]
    weighted = match.balance(names, level.name, weights="size") if level.depth else None
    love = love_plot(table, 0.1, detached(love_height(table)))
    return {
        "noun": level.noun,
        "love": _source(love),
        "balance": _shown_balance(table, level),
        "weighted": None if weighted is None else _shown_balance(weighted, level),
        "counts": _headed(
            match.counts([n for n in names if has_few_categories(level, n)] or None, level.name)
        ),
        "left_out": _headed(match.left_out(names, level.name)),
        "cut": len(drawn) < len(names),
        "distributions": [
            (name, _source(match.plot_distribution(name, level.name, ax=detached(2.7, 2))[0]))
            for name in drawn
        ],
    }


def _shown_balance(table: pd.DataFrame, level: Level) -> pd.DataFrame:
    means = [(f"mean_{g}_after", f"{g if level.groups else g.title()} mean") for g in sides(level)]
    headings = dict([*list(_BALANCE.items())[:2], *means, *list(_BALANCE.items())[2:]])
    return table[list(headings)].rename(columns=headings)


def _headed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(columns=lambda name: name.replace("_", " ").capitalize())


def _figure(value: Any) -> str:
    if pd.isna(value):
        return "\N{EN DASH}"
    if isinstance(value, float) and abs(value) < 1e15:
        return f"{value:z,.{0 if abs(value) >= 1000 else 1 if abs(value) >= 100 else 3}f}"
    return shown(value)


def _source(ax: Any) -> str:
    """An image, not inline SVG, so that nothing in a label can become part of the page."""
    import matplotlib

    stream = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "matchwright"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the reader's browser draws the text
        ax.figure.savefig(stream, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _written(value: Any, indent: str = "") -> str:
    """A design as one would type it, less the default arguments that a reader would assume."""
    inner = indent + "    "
    if isinstance(value, Spec) and dataclasses.is_dataclass(value) and not hasattr(value, "matrix"):
        fields = dataclasses.fields(value)
        given = [f.name for f in fields if f.name in _STATED or getattr(value, f.name) != f.default]
        items = [f"{name}={_written(getattr(value, name), inner)}" for name in given]
        ends = f"{type(value).__name__}(", ")"
    elif isinstance(value, tuple) and not all(isinstance(item, str) for item in value):
        items, ends = [_written(item, inner) for item in value], ("[", "]")
    else:
        return repr(list(value) if isinstance(value, tuple) else value)
    if len(indent + (line := ", ".join(items).join(ends))) <= 88 and "\n" not in line:
        return line
    return ends[0] + "".join(f"\n{inner}{item}," for item in items) + f"\n{indent}{ends[1]}"
