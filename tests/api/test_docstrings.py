"""The public designs, constraints and estimators document their parameters, with true examples."""

import doctest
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


@pytest.mark.parametrize("value", [v for v in PUBLIC if ">>>" in v.__doc__], ids=name_of)
def test_the_examples_give_what_they_show(value):
    examples = doctest.DocTestParser().get_doctest(value.__doc__, {}, value.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted and not failed
