"""The records through which Python hands CVs to the compiled code."""

from ..native import record, record_reader

# One CV, which owns entries first to last. Its kind is its place in its family's KINDS.
# `column` is its place among the values, and `data` the address of whatever else it needs.
CV = record("family kind column first last option split data", "scale midpoint half_span x y z")
# One of its atoms: where it is when whole, the gradient there, its place in a reference, and
# the link from the entry `parent` near which it is sought.
ENTRY = record("slot site parent", "share x y z gx gy gz rx ry rz lx ly lz")
SITES, POSITION, GROUPS, CELL, FORMULA = range(5)

# The virial is x Fx, y Fy, z Fz; y Fx, z Fx, z Fy; x Fy, x Fz, y Fz. LAMMPS takes the first six,
# since its tilt xy moves x by y. A symmetric strain takes the mean of the last two threes.
STRAIN_SIZE = 9

# The CVs' part of the plan. A call does the sum of `jobs`, for the CVs first_cv to last_cv.
PLAN_INTEGERS = (
    "cvs entries strains n_slots positions forces lattices has_box is_skewed virials "
    "jobs first_cv last_cv"
)
MEASURE, EVALUATE_BIAS, APPLY_CHAIN_RULE = 1, 2, 4
PLAN_REALS = "sure_square"
# Rows of three doubles in the plan's scratch: four sites, a reduced basis and its duals.
BASIS, DUALS = 4, 7

cv_at = record_reader(CV)
entry_at = record_reader(ENTRY)
