"""Singular and plural in messages."""


def plural(noun: str, count: int) -> str:
    """Return a regular noun in the form that suits `count`."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {plural(noun, count)}"
