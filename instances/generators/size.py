"""The limit on the size of a generated study, which a design file could otherwise set at will."""

from matchwright.solvers.errors import SpecError
from matchwright.solvers.memory import require

_MOST_VALUES = 2_000_000_000
_BYTES_PER_VALUE = 24  # eight bytes, and two temporary copies


def require_room(values: int) -> None:
    """Refuse to generate this many values if they exceed the limit or the available memory."""
    if values > _MOST_VALUES:
        raise SpecError(
            f"A generator makes at most {_MOST_VALUES:,} values. Ask for a smaller study."
        )
    require(_BYTES_PER_VALUE * values, "The generated study", "Ask for a smaller one.")
