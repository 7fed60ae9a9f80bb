"""The public designs, constraints and estimators document their parameters."""

import inspect
import re

import pytest

import matchwright as mw

PUBLIC = [getattr(mw.estimators, name) for name in mw.estimators.__all__] + [
    value
    for value in (getattr(mw, name) for name in mw.__all__)
    if getattr(value, "__module__", "").startswith("matchwright.formulations")
]


def name_of(value):
    return value.__name__


@pytest.mark.parametrize("value", PUBLIC, ids=name_of)
def test_every_parameter_has_an_entry(value):
    entries = re.findall(r"^\**(\w+(?:, \w+)*)(?: : .*)?\n {4}\S", inspect.getdoc(value), re.M)
    documented = {name for entry in entries for name in entry.split(", ")}
    assert set(inspect.signature(value).parameters) <= documented
