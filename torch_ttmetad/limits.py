"""Sizes past which input is refused before any memory is allocated."""

MAX_CVS = 128
MAX_BLOCKS = 1000  # of a parallel bias
MAX_BASIS_SIZE = 1025
MAX_RANK = 512
MAX_TRAIN_ENTRIES = 50_000_000  # at the sketch's rank: 400 MB in float64
MAX_PENDING_HILLS = 1_000_000
MAX_COORDINATION_PAIRS = 10_000_000  # without a cutoff
MAX_NEIGHBOUR_PAIRS = 100_000_000  # within a cutoff
MAX_FORMULA_LENGTH = 10_000  # characters
MAX_FORMULA_DEPTH = 50  # of brackets, calls, signs and powers within each other
MAX_PMF_BINS = 1_000_000  # in all, over the CVs of one PMF
MAX_WALKERS = 100_000
