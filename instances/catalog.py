"""Instances by name: those that ship with the package, and those in the user's folders."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from matchwright.engine.data.study import Study
from matchwright.formulations.formulation import Formulation
from matchwright.instances.design_file import DesignFile
from matchwright.solvers.errors import SpecError, suggest

FOLDERS_VARIABLE = "MATCHWRIGHT_INSTANCES"
STORED = Path(__file__).resolve().parent / "stored"
Folders = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def _paths(folders: Folders) -> dict[str, Path]:
    """Return the design file of each instance, in the order of their names."""
    given = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    listed = filter(None, os.environ.get(FOLDERS_VARIABLE, "").split(os.pathsep))
    paths: dict[str, Path] = {}
    for folder in map(Path, [STORED, *listed, *given]):
        if not folder.is_dir():
            raise SpecError(f"The folder of instances {folder} does not exist. Check the path.")
        for path in folder.resolve().glob("*.toml"):
            if paths.setdefault(path.stem, path) != path:
                raise SpecError(f"{path} has the same name as {paths[path.stem]}. Rename it.")
    return dict(sorted(paths.items()))


def names(folders: Folders = ()) -> list[str]:
    """List the names of the stored instances and of your own.

    Parameters
    ----------
    folders : path or iterable of paths, optional
        Folders of your own design files, in addition to those in the environment variable
        MATCHWRIGHT_INSTANCES.

    Returns
    -------
    list of str
        The names in alphabetical order. `load` and `bench` take each of them.
    """
    return list(_paths(folders))


def find(name: str | os.PathLike[str], folders: Folders = ()) -> DesignFile:
    """Read the design file of an instance, given its name or the path of a TOML file."""
    if str(name).lower().endswith(".toml"):
        return DesignFile.read(Path(name))
    paths = _paths(folders)
    if str(name) not in paths:
        raise SpecError(f"There is no stored instance {name!r}. {suggest(name, paths)}")
    return DesignFile.read(paths[str(name)])


def load(name: str | os.PathLike[str], folders: Folders = ()) -> tuple[Study, Formulation]:
    """Load the study and the design of an instance.

    Parameters
    ----------
    name : str or path
        One of `names()`, or the path of a design file that ends in ".toml".
    folders : path or iterable of paths, optional
        Folders of your own design files, in addition to those in the environment variable
        MATCHWRIGHT_INSTANCES.

    Returns
    -------
    study : Study
        The data, read from their file or generated, with the roles of their columns.
    design : Formulation
        The design to solve on them.

    Examples
    --------
    >>> import matchwright as mw
    >>> study, design = mw.instances.load("lalonde")
    >>> mw.solve(design, study).n_treated
    118
    """
    file = find(name, folders)
    return file.study(), file.formulation


def table(folders: Folders = ()) -> pd.DataFrame:
    """Describe each instance, without loading its data.

    Parameters
    ----------
    folders : path or iterable of paths, optional
        Folders of your own design files, in addition to those in the environment variable
        MATCHWRIGHT_INSTANCES.

    Returns
    -------
    pandas.DataFrame
        A row for each instance, indexed by name: its `formulation`, whether it is `large`, the
        best `objective` and `bound` known and `how` they were found, its `title`, and the `credit`
        for its data.
    """
    rows = {}
    for name, path in _paths(folders).items():
        file = DesignFile.read(path)
        rows[name] = {
            "formulation": type(file.formulation).__name__,
            "large": file.about.get("large", False),
            **{key: file.best.get(key, float("nan")) for key in ("objective", "bound")},
            **{key: file.about.get(key, "") for key in ("title", "credit")},
            "how": file.best.get("how", ""),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("instance")
