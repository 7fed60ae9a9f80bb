"""Stored problems: a study and a design under a name."""

from matchwright.instances.catalog import load, names

__all__ = ["load", "names"]
