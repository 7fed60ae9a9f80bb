"""Every public name has a docstring, and the examples in the docstrings run."""

import doctest
import inspect

import pytest

import matchwright as mw

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mw, mw.estimators, mw.instances, mw.solvers)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def examples(name):
    """The doctests of a function, or of a class and its methods. Each must do its own imports."""
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={"__name__": "example"})
    return [test for test in found if test.examples]


def test_every_public_name_has_a_docstring():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []


@pytest.mark.parametrize(
    "example", [test for name in PUBLIC for test in examples(name)], ids=lambda test: test.name
)
def test_examples_print_what_they_show(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    assert runner.run(example, out=report.append).failed == 0, "".join(report)
