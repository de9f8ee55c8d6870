"""The records through which Python hands a bias and its CVs to the compiled code.

Integer fields named in the plural hold addresses of arrays.
"""

from .cvs.layout import PLAN_INTEGERS, PLAN_REALS
from .native import record, record_reader

# One biased CV. A table is (knots + 3, right blocks, left rank, lanes) in float32.
AXIS = record(
    "tables n_knots left_rank right_blocks products slopes harmonics n_harmonics",
    "lower upper margin origin period sharpness turn stretch share",
)
WALL = record("column", "kappa lower upper middle period")

PLAN = record(
    "n_axes axes n_hill_blocks n_images hills scratches has_parallel n_walls walls "
    f"n_cvs values gradients {PLAN_INTEGERS}",
    f"kT energy bias {PLAN_REALS}",
)

axis_at = record_reader(AXIS)
wall_at = record_reader(WALL)
plan_at = record_reader(PLAN)
