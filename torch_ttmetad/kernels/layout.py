"""The records through which Python hands a bias and its CVs to the compiled code.

Integer fields named in the plural hold addresses of arrays.
"""

from .cvs.layout import PLAN_INTEGERS, PLAN_REALS
from .native import record, record_reader

# One biased CV. The kernel sets `turn`, its place in its period, and `stretch`.
AXIS = record("", "lower upper margin origin period turn stretch")
TERM = record("kind data")  # `data` is the address of that kind's own record
WALL = record("column", "kappa lower upper middle period")

PLAN = record(
    "n_axes axes n_terms terms term_energies scratches n_walls walls "
    f"n_cvs values gradients {PLAN_INTEGERS}",
    f"energy bias {PLAN_REALS}",
)

axis_at = record_reader(AXIS)
term_at = record_reader(TERM)
wall_at = record_reader(WALL)
plan_at = record_reader(PLAN)
