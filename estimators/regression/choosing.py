"""Choosing covariates by the lasso, before matching (Cui et al., 2022, section 7)."""

import itertools
import warnings

import numpy as np

from matchwright.engine.arguments import Columns, column_names, flag, whole
from matchwright.engine.data.columns import column
from matchwright.engine.data.level import Level
from matchwright.engine.data.study import Study
from matchwright.solvers.errors import DataError, SpecError
from matchwright.solvers.memory import require

_FOLDS = 5


def choose_covariates(
    study: Study, outcome: str, candidates: Columns, *, second_order: bool = False, seed: int = 0
) -> list[str]:
    """Choose the covariates that predict the outcome, by a cross-validated lasso.

    The lasso is fitted within the treatment groups, and clusters stay whole in its five folds. It
    reads the outcome, so a design on its choice is not blind, and a warning says so.

    Parameters
    ----------
    study : Study
        The study, before any matching.
    outcome : str
        The outcome's column.
    candidates : str or list of str
        The pre-treatment columns or terms to choose from.
    second_order : bool
        Whether to offer their squares and pairwise products too.
    seed : int
        The seed of the folds.

    Returns
    -------
    list of str
        The chosen columns and terms, which a distance or a constraint takes as they are.

    References
    ----------
    Cui et al. (2022), section 7.
    """
    from sklearn.linear_model import LassoCV

    if not isinstance(study, Study):
        raise SpecError("choose_covariates takes a Study, before any match.")
    level, names = study.level(), list(column_names("candidates", candidates))
    if {outcome, study.treatment} & set(names):
        raise SpecError("The candidates include the outcome or the treatment. Leave those out.")
    column(level.frame, outcome)
    if flag("second_order", second_order):
        names += _second_order_terms(level, names)
    require(32 * len(names) * len(level), f"A lasso on {len(names):,} terms", "Offer fewer.")
    table = np.c_[level.matrix(names), level.numbers(outcome)]
    for arm in np.unique(level.arms):
        table[level.arms == arm] -= table[level.arms == arm].mean(axis=0)
    table /= np.where(table.std(axis=0) > 1e-12, table.std(axis=0), np.inf)
    owner = level.chain()[-1].owner
    if owner.max() < _FOLDS - 1:
        raise DataError(
            f"Cross-validation needs {_FOLDS} or more units or clusters. Choose by hand."
        )
    folds = (
        np.random.default_rng(whole("seed", seed, 0)).permutation(owner.max() + 1)[owner] % _FOLDS
    )
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(_FOLDS)]
    lasso = LassoCV(cv=splits, max_iter=10_000, tol=1e-3)
    kept = lasso.fit(table[:, :-1], table[:, -1]).coef_ != 0
    sources = np.repeat(names, [len(level.variables(name)[0]) for name in names])
    warnings.warn(
        f"These covariates were chosen by reading the outcome {outcome!r}, so a design on them is "
        "not blind to it, and intervals do not allow for the choice. Say so when you report it.",
        stacklevel=2,
    )
    return list(dict.fromkeys(sources[kept].tolist()))


def _second_order_terms(level: Level, names: list[str]) -> list[str]:
    """Return the squares of the numbers that have over two values, and all pairwise products."""
    quoted = [n if n.isidentifier() or not level.has_column(n) else f"`{n}`" for n in names]
    squares = [
        f"{term}^2" if term.isidentifier() else f"({term})^2"
        for name, term in zip(names, quoted, strict=True)
        if level.is_number(name) and len(np.unique(level.numbers(name))) > 2
    ]
    return squares + [f"{a}:{b}" for a, b in itertools.combinations(quoted, 2)]
