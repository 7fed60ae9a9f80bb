"""Libraries that are installed only on request."""

import importlib
from typing import Any

from matchwright.solvers.errors import SpecError


def optional(module: str, extra: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SpecError(
            f"This needs {module.partition('.')[0]} ({error}). Install it with: "
            f"pip install 'matchwright[{extra}]'"
        ) from None
