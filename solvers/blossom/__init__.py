"""Optimal pairs within one group: non-bipartite matching by Edmonds's blossom algorithm."""
