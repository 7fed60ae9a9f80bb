"""The problem sizes at which one algorithm takes over from another, each with its reason.

They affect speed, never the optimum. Read them as `thresholds.NAME`, so that a test can lower one
and take a large problem's route on a small one. A *cell* is a treated unit and a control of one
stratum, whether or not they may be paired.
"""

# Min-cost flows

DENSE_CELLS = 6_000_000
"""Up to here scipy's assignment on the full matrix is faster than pricing arcs with a k-d tree."""

DENSE_CELLS_WITHOUT_TREE = 30_000_000
"""Without a tree, pricing computes every distance anyway, so only memory limits the full matrix."""

TREE_DIMENSIONS = 20
"""In more dimensions than this, a k-d tree rules out too few pairs to pay for itself."""

MERGING_CELLS = 200_000
"""Below this, finding identical units takes longer than solving with all of them."""

SWEEP_CELLS = 200_000
"""Below this, the full matrix is solved before the sweep's kernel is even loaded."""

EVEN_SETS_UNITS = 5_000
"""A full match of fewer distinct units goes to a flow, which shares tied units out most evenly."""

ALL_ARCS_CELLS = 5_000
"""Up to here a flow with an arc for every allowed pair is cheaper than rounds of pricing."""

AUCTION_CELLS = 20_000_000
"""Above this, with scarce controls or categories, an auction saves more rounds than it costs."""

AUCTION_DIMENSIONS = 3
"""In fewer dimensions so many paths nearly tie that an auction is slower than pricing alone."""

RELAXED_START_ARCS = 100_000
"""In a larger network with categories, estimating their duals first repays its twenty flows."""

RELAXED_START_ENTERING_ARCS = 150
"""If no more arcs than this have a negative reduced cost, the last flow is the better start."""

# Pairing within one group

LIBRARY_MATCHING_ITEMS = 150
"""Up to here rustworkx, which is cubic but needs no compiling, matches on all pairs."""

# Pairs under side constraints

GENERAL_PROGRAM_CELLS = 100_000
"""Up to here an integer program with a variable for each pair is quick, and often gives a proof."""

FOLLOW_UP_ITEMS = 2_000
"""Among so few items, a match without a bound is followed by the program on the allowed pairs."""

TIMED_PROGRAM_PAIRS = 2_000_000
"""Writing a program on more pairs than this would overrun a time limit, and seldom gain."""

LINE_SEARCH_CELLS = 500_000
"""Above this, flows on one score under node costs are so slow that sweeps should replace them."""

SIFTING_EDGES_PER_VARIABLE = 30
"""With fewer edges than this for each other variable, a relaxation is solved on all at once."""

# Sets of k controls or none

ALIGNMENT_CELLS = 800_000_000
"""The dynamic program on one score takes a few seconds for this many cells within the caliper."""

WHOLE_SETS_KINDS = 3_000
"""Among so few distinct items, the flow that allows partial sets takes at most a few seconds."""

WHOLE_SETS_PROOF_CELLS = 500_000
"""Up to here column generation takes seconds, and may prove what the search could not."""

# The largest sample

SWAP_ROWS = 1_000
"""A swap looks at every row, so under more rows than this the backend is the cheaper search."""

BRANCHING_ENTRIES = 30_000
"""Compiled branching suits a core of this many matrix entries, doubled at each step of effort."""

ONE_CALL_ENTRIES = 100_000
"""A subproblem's matrix of this size is relaxed in one kernel call, too short to need a stop."""

FEW_WEIGHTED_ITEMS = 30
"""Among so few items, searching a box of weight ratios costs less than splitting it for a bound."""

LISTED_PAIRS = 2_000
"""Where a caliper allows more pairs than this, choosing units first and pairing them is faster."""

FALLBACK_PAIRS = 100_000
"""When a sample cannot be paired, up to this many allowed pairs are listed, for a tighter bound."""

# Multilevel matching, several groups and risk sets

LISTED_CLUSTER_MATCHES = 3_000
"""Under overall balance, up to this many matches of the clusters are each tried, for a proof."""

GROUP_SETS = 1_000
"""More sets of several groups than this are formed within blocks of nearby units, which is faster.

The sample stays the same, but its sets may be less close.
"""

SHORTLIST_CELLS = 2_000
"""A risk set of no more cells than this is balanced quickly without a shortlist of controls."""

SHORTLIST_STARTERS = 60
"""A risk set in which more subjects start goes to flows that price arcs, and needs no shortlist."""

# Matrices of side constraints

DENSE_ROWS = 400
"""Up to this many rows, a dense matrix and the compiled simplex method beat a sparse solver."""

DENSE_ENTRIES = 100_000_000
"""A dense matrix of side constraints with more entries than this would take too much memory."""
