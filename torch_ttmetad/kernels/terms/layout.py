"""The records of a train, which more than one kind of term holds.

A pack is `LANES` float32 numbers that one instruction works on.
"""

from ..native import record, record_reader

# Offsets, in float32, into a scratch array; each part has room for a pack per CV or rank.
SCRATCH_PART = 1024

# A table is (knots + 3, right packs, left rank, lanes) in float32.
CORE = record("cv tables n_knots left_rank right_packs products slopes", "sharpness turn")
TRAIN = record("n_cores cores n_hill_packs n_images hills scratches slopes is_zero")

core_at = record_reader(CORE)
train_at = record_reader(TRAIN)
