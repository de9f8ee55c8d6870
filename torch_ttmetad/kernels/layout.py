"""The records through which Python hands a bias and its CVs to the compiled code.

Integer fields named in the plural hold addresses of arrays.
"""

import numpy as np

from .native import record_reader


def record(integers: str, reals: str = "") -> np.dtype:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in reals.split()]
    return np.dtype(fields, align=True)


# One biased CV. A table is (knots + 3, right blocks, left rank, lanes) in float32.
AXIS = record(
    "tables n_knots left_rank right_blocks products slopes harmonics n_harmonics",
    "lower upper margin origin period sharpness turn stretch share",
)
WALL = record("column", "kappa lower upper middle period")

# One CV, which owns entries first to last, and one of its atoms.
CV = record("kind first last option split", "scale middle")
ENTRY = record("slot site", "share x y z gx gy gz rx ry rz")
DIHEDRAL, ANGLE, DISTANCE, POSITION, COORDINATION, GYRATION, RMSD = range(7)

PLAN = record(
    "n_axes axes n_hill_blocks n_images hills scratches has_parallel n_walls walls "
    "n_cvs cvs entries strains n_slots positions forces lattices has_box is_skewed "
    "values gradients virials",
    "kT energy bias",
)

axis_at = record_reader(AXIS)
wall_at = record_reader(WALL)
cv_at = record_reader(CV)
entry_at = record_reader(ENTRY)
plan_at = record_reader(PLAN)
