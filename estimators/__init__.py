"""Effects and inference from a match or a study. This layer knows no solver."""
