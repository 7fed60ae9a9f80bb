"""The instances that ship with the package."""

from pathlib import Path

from matchwright.engine.protocols import Formulation
from matchwright.engine.study import Study
from matchwright.instances.design_file import DesignFile
from matchwright.solvers.errors import SpecError, suggest

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names of the stored instances."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def find(name: str) -> DesignFile:
    if name not in names():
        raise SpecError(f"There is no stored instance {name!r}. {suggest(name, names())}")
    return DesignFile.read(_FOLDER / f"{name}.toml")


def load(name: str) -> tuple[Study, Formulation]:
    """The study and the formulation of a stored instance."""
    file = find(name)
    return file.study(), file.formulation
