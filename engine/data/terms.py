"""Terms such as age^2, log(income + 1) and age:race, evaluated by formulaic."""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from matchwright.solvers.arrays import Floats
from matchwright.solvers.errors import DataError, SpecError, listing, suggest
from matchwright.solvers.memory import require

_FUNCTIONS = {"log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs}
_CODED = r"(?:C|(?:as\.)?factor)\(\s*`?(?P<coded>[^`()]+?)`?\s*\)"
_TOKEN = re.compile(
    rf"\s*(?:{_CODED}|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<name>[^\W\d][\w.]*)|(?P<sign>\*\*|[<>=!]=|[-+*/^:()<>]))\s*"
)
# Limits on a term: its characters; its names, numbers and signs; and its factors joined by *.
_LONGEST = 5000
_MOST_TOKENS = 200
_MOST_CROSSED = 8


def coded_column(text: str, known: Collection[Any]) -> str | None:
    """Return the column x if the text is C(x) or factor(x), and otherwise None."""
    if len(text) > _LONGEST or not (found := re.fullmatch(_CODED, text.strip())):
        return None
    if found["coded"] not in known:
        raise DataError(
            f"The data have no column {found['coded']!r}. {suggest(found['coded'], known)}"
        )
    return found["coded"]


@dataclass(frozen=True)
class Term:
    """A term as the user wrote it, the columns that it reads, and a formula that is safe to run.

    formulaic evaluates formulas as Python, so it never sees the user's text. `formula` is rebuilt
    from numbers, known signs and functions, and the aliases v0, v1, ... for `columns`.
    """

    text: str
    columns: tuple[str, ...]
    formula: str

    @staticmethod
    def parse(text: str, known: Collection[Any]) -> "Term":
        """Read a term, given the names of the table's columns."""
        tokens = _tokens(text, known)
        columns: list[str] = []
        pieces = [
            _piece(token, following, known, columns)
            for token, following in zip(tokens, [*tokens[1:], None], strict=True)
        ]
        if not columns:
            raise _no_such_column(text, known)
        factors, joiners = _factors(pieces)
        if joiners.count("*") >= _MOST_CROSSED:
            raise SpecError(f"The term {text!r} crosses over {_MOST_CROSSED} factors. Use fewer.")
        parts = [f if re.fullmatch(r" v\d+", f) else f"I({f.strip()})" for f in factors]
        formula = "".join(part + joiner for part, joiner in zip(parts, [*joiners, ""], strict=True))
        return Term(text, tuple(columns), f"0 + {formula}")

    def evaluate(self, values: Mapping[str, Any]) -> tuple[list[str], Floats]:
        """Return the names of the term's variables, and a row of values for each.

        `values` holds floats, or a Categorical, for each of `columns`.
        """
        import formulaic

        if _is_bare_sum(self.text):
            warnings.warn(
                f"{self.text!r} is taken as one variable, the arithmetic sum. For several "
                f"covariates, list them separately; if the sum is meant, write 'I({self.text})'.",
                stacklevel=2,
            )
        widths = (len(getattr(own, "categories", "")) + 1 for own in values.values())
        rows = len(next(iter(values.values())))
        require(8 * rows * math.prod(widths), f"The term {self.text!r}", "Use fewer categories.")
        frame = pd.DataFrame({f"v{k}": values[name] for k, name in enumerate(self.columns)})
        try:
            with np.errstate(all="ignore"):
                table = formulaic.model_matrix(
                    self.formula,
                    frame,
                    context=_FUNCTIONS,
                    ensure_full_rank=False,
                    na_action="ignore",
                )
            matrix = np.array(table, dtype=np.float64).T
        except Exception:  # formulaic passes on whatever evaluating it raises
            raise SpecError(
                f"{self.text!r} is no column, and cannot be read as a term. Use numeric columns "
                f"with + - / ^ and {listing(_FUNCTIONS)}; join factors with a colon."
            ) from None
        if bad := int((~np.isfinite(matrix)).any(axis=0).sum()):
            raise DataError(
                f"The term {self.text!r} is infinite or undefined in {bad:,} rows. "
                "Shift what it is taken of, as in log(x + 1)."
            )
        if len(matrix) == 1:
            return [self.text], matrix
        return [
            re.sub(r"(?<![\w\[])v(\d+)\b", self._column, name) for name in table.columns
        ], matrix

    def _column(self, alias: re.Match[str]) -> str:
        return self.columns[int(alias[1])] if int(alias[1]) < len(self.columns) else alias[0]


def _no_such_column(text: str, known: Collection[Any]) -> DataError:
    return DataError(f"The data have no column {text!r}. {suggest(text, known)}")


def _tokens(text: str, known: Collection[Any]) -> list[re.Match[str]]:
    """Split a term into names, numbers and signs. Text that is no term is a misspelled column."""
    tokens = list(_TOKEN.finditer(text[:_LONGEST]))
    if len(text) > _LONGEST or len(tokens) > _MOST_TOKENS:
        raise SpecError(
            f"The term {text[:40]!r}... has over {_MOST_TOKENS} names, numbers and signs, or "
            f"{_LONGEST:,} characters. Compute it as a column of the data."
        )
    is_all_read = sum(len(token[0]) for token in tokens) == len(text)
    if not is_all_read or not any(token["sign"] or token["coded"] for token in tokens):
        raise _no_such_column(text, known)
    return tokens


def _piece(
    token: re.Match[str],
    following: re.Match[str] | None,
    known: Collection[Any],
    columns: list[str],
) -> str:
    """Return the safe text for one token. A column that is new is appended to `columns`."""
    if token["sign"]:
        return token["sign"].replace("^", "**")
    if token["number"]:
        return repr(float(token["number"]))
    name = token["quoted"] or token["name"] or f"C({coded_column(token[0], known)})"
    if name in (*_FUNCTIONS, "I") and following and following["sign"] == "(":
        return name
    if name in known or token["coded"]:
        if name not in columns:
            columns.append(name)
        return f"v{columns.index(name)}"
    hint = suggest(name, [*known, *_FUNCTIONS])
    if "Did you mean" not in hint:
        raise _no_such_column(token.string, known)
    raise DataError(f"The data have no column {token.string!r}, and no {name!r}. {hint}")


def _factors(pieces: list[str]) -> tuple[list[str], list[str]]:
    """Split a term at each : and * outside parentheses. Return the factors and those signs."""
    factors = [""]
    joiners = []
    depth = 0
    for piece in pieces:
        if piece == "(":
            depth += 1
        elif piece == ")":
            depth -= 1
        if depth == 0 and piece in (":", "*"):
            joiners.append(piece)
            factors.append("")
        else:
            factors[-1] += f" {piece}"
    return factors, joiners


def _is_bare_sum(text: str) -> bool:
    """Return whether the term adds columns outside parentheses, as an R formula lists them."""
    has_column = [False]  # one entry for each summand
    depth = 0
    for token in _TOKEN.finditer(text):
        if token["sign"] == "(":
            depth += 1
        elif token["sign"] == ")":
            depth -= 1
        elif depth == 0 and token["sign"] in ("<", ">", "<=", ">=", "==", "!="):
            return False
        elif depth == 0 and token["sign"] == "+":
            has_column.append(False)
        elif token["name"] or token["quoted"] or token["coded"]:
            has_column[-1] = True
    return sum(has_column) > 1


def source_columns(frame: pd.DataFrame, names: Collection[str]) -> list[str]:
    """Return the columns that these covariates read. "size" may be a count of units instead."""
    found: list[str] = []
    for name in names:
        if name in frame.columns:
            found.append(name)
        elif name != "size":
            found += [
                own if own in frame.columns else own[2:-1]
                for own in Term.parse(name, frame.columns).columns
            ]
    return list(dict.fromkeys(found))
