"""Libraries that are installed only on request."""

import importlib
from typing import Any

from matchwright.solvers.errors import SpecError

_PACKAGES = {"python_calamine": "python-calamine"}


def optional(module: str) -> Any:
    """Import and return a module, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        raise SpecError(
            f"This needs a library ({error}). Install it: pip install {_PACKAGES.get(top, top)}"
        ) from None
