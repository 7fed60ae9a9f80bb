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

_MOST_DISTRIBUTIONS = 12
# These arguments of a design are shown even where they are at their defaults.
_STATED = ("tol", "slack", "k", "estimand")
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
    """Write a match as one self-contained HTML page, to share with co-authors or reviewers.

    The page shows who was matched, tables and plots of balance, any estimates, and the design.

    Parameters
    ----------
    match : Match
        The match to describe.
    path : str or path
        The file to write.
    estimates : result or list of results, optional
        Results from `matchwright.estimators`, such as that of `matching_effect`.
    title : str, default "Matched sample"
        The page's heading.
    columns : str or list of str, optional
        The covariates to show. By default they are those that the design used.

    Examples
    --------
    >>> import matchwright as mw
    >>> study = mw.instances.load("lalonde")[0]
    >>> match = mw.solve(mw.OptimalMatch(mw.Mahalanobis(["age", "re75"])), study)
    >>> effect = mw.estimators.matching_effect(match, "re78")
    >>> mw.report(match, "report.html", effect, title="Job training")
    """
    results = _result_list(estimates)
    names = None if columns is None else column_names("columns", columns)
    tables = _balance_tables(analysable(match), names)
    page = _template().render(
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


def _result_list(estimates: Any) -> list[Estimate | Value]:
    """Return one result, or several, as a list. Anything else is an error."""
    results = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    if all(isinstance(result, Estimate | Value) for result in results):
        return results
    message = "estimates must be results from matchwright.estimators."
    if any(isinstance(result, InterferenceEffects) for result in results):
        message += " Pass its indirect(...) or the like."
    raise SpecError(message)


def _balance_tables(match: Match, names: tuple[str, ...] | None) -> dict[Level, pd.DataFrame]:
    if names is None:
        return design_balance(match)
    return {level: match.balance(names, level.name) for level in anatomy(match).levels()}


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["figure"] = _figure
    source = (resources.files("matchwright") / "report.html").read_text("utf-8")
    return environment.from_string(source)


def _summary(match: Match, tables: dict[Level, pd.DataFrame]) -> list[tuple[str, str]]:
    """Return the headings and sentences with which the page opens."""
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
    """Return what was checked and proven about the match, in plain sentences."""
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
    """Return the rows of the table of the objective, its bound and the solver."""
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
    """Return the tables and plots of one level, under the names that the template uses."""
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
        "love": _image_url(love),
        "balance": _shown_balance(table, level),
        "weighted": None if weighted is None else _shown_balance(weighted, level),
        "counts": _headed(
            match.counts([n for n in names if has_few_categories(level, n)] or None, level.name)
        ),
        "left_out": _headed(match.left_out(names, level.name)),
        "cut": len(drawn) < len(names),
        "distributions": [
            (name, _image_url(match.plot_distribution(name, level.name, ax=detached(2.7, 2))[0]))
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
        return f"{value:z,.{_decimals(value)}f}"
    return shown(value)


def _decimals(value: float) -> int:
    if abs(value) >= 1000:
        return 0
    return 1 if abs(value) >= 100 else 3


def _image_url(ax: Any) -> str:
    """Return a figure as a data URL.

    It is an image, not inline SVG, so that nothing in a label can become part of the page.
    """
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
    """Return a design as one would type it, without the defaults that a reader would assume."""
    inner = indent + "    "
    if isinstance(value, Spec) and dataclasses.is_dataclass(value) and not hasattr(value, "matrix"):
        fields = dataclasses.fields(value)
        given = [f.name for f in fields if f.name in _STATED or getattr(value, f.name) != f.default]
        items = [f"{name}={_written(getattr(value, name), inner)}" for name in given]
        ends = f"{type(value).__name__}(", ")"
    elif isinstance(value, tuple) and not all(isinstance(item, str) for item in value):
        items = [_written(item, inner) for item in value]
        ends = "[", "]"
    else:
        return repr(list(value) if isinstance(value, tuple) else value)
    line = ends[0] + ", ".join(items) + ends[1]
    if len(indent + line) <= 88 and "\n" not in line:
        return line
    return ends[0] + "".join(f"\n{inner}{item}," for item in items) + f"\n{indent}{ends[1]}"
