"""A heavy matching under rows, whose edges are valued only where they matter."""
