"""The records through which Python hands CVs to the compiled code."""

from ..native import record, record_reader

# One CV, which owns entries first to last, and one of its atoms.
CV = record("kind first last option split", "scale middle")
ENTRY = record("slot site", "share x y z gx gy gz rx ry rz")
DIHEDRAL, ANGLE, DISTANCE, POSITION, COORDINATION, GYRATION, RMSD = range(7)

# The CVs' part of the plan.
PLAN_INTEGERS = "cvs entries strains n_slots positions forces lattices has_box is_skewed virials"
PLAN_REALS = ""

cv_at = record_reader(CV)
entry_at = record_reader(ENTRY)
