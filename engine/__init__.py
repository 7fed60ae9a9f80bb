"""Studies, distances, the formulation protocols, solving, checking and matches."""
