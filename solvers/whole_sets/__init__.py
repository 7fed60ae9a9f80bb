"""Matches in which a treated item takes k controls or none, which no flow can express."""
