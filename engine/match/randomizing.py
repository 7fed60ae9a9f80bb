"""Assigning a treatment at random within pairs."""

from dataclasses import replace

import numpy as np

from matchwright.engine.arguments import whole
from matchwright.engine.match.anatomy import anatomy
from matchwright.engine.match.match import Match
from matchwright.engine.match.matched import Matched
from matchwright.solvers.errors import DataError, SpecError


def randomize(match: Match, seed: int, *, column: str = "treated") -> Match:
    """Assign the treatment within each pair of a `Pairing` by the toss of a fair coin.

    Parameters
    ----------
    match : Match
        Pairs that have no treatment yet, from `solve(Pairing(...), study)`.
    seed : int
        The seed of the coin tosses. Record it, since it reproduces the assignment.
    column : str, default "treated"
        The name of the new 0/1 treatment column. The data must not have it already.

    Returns
    -------
    Match
        The same pairs, in a study that has the treatment. Anyone who is in no pair gets 0, and
        stays out of the match.

    Examples
    --------
    >>> import matchwright as mw
    >>> volunteers = mw.instances.load("lalonde")[0].data.head(40).drop(columns="treat")
    >>> pairs = mw.solve(mw.Pairing(mw.Mahalanobis(["age", "educ"])), mw.Study(volunteers))
    >>> trial = mw.randomize(pairs, seed=1)
    >>> int(trial.study.data["treated"].sum())
    20
    """
    if not isinstance(match, Match) or match.study.treatment is not None:
        raise SpecError(
            "randomize needs pairs that have no treatment yet. Make them with "
            "solve(Pairing(...), study)."
        )
    study = match.study
    top = anatomy(match).layers[-1]
    if not isinstance(column, str) or column in study._frame.columns:
        raise DataError(
            f"The treatment cannot be named {column!r}. Give a new name: column='assigned'."
        )
    flip = np.random.default_rng(whole("seed", seed, 0)).random(len(top.treated)) < 0.5
    sides = np.where(flip, top.control, top.treated), np.where(flip, top.treated, top.control)
    level = study._levels[-1]
    treated = np.zeros(len(study), dtype=np.int64)
    treated[level.rows] = np.isin(level.owner, sides[0])
    assigned = study._on(study.data.assign(**{column: treated}), column)
    note = f"Randomized within pairs with seed {seed}; see the column {column!r}."
    return Match(
        assigned,
        (*anatomy(match).layers[:-1], Matched.of_pairs(*sides, top.distance)),
        replace(anatomy(match).record, notes=[*anatomy(match).record.notes, note]),
        match.formulation,
    )
