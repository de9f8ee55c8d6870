"""LAMMPS's commands, grouped by what they mean to a biased run."""

FLOW = ("jump", "next", "quit")
SHAPE_THE_DYNAMICS = ("fix", "unfix", "fix_modify", "pair_style", "variable")
# These evaluate forces on configurations that are not a trajectory of the biased dynamics.
EVALUATE_ONLY = (
    *("rerun", "dynamical_matrix", "third_order"),
    *("dynamical_matrix/kk", "third_order/kk"),
)
# These rewind, swap or boost the dynamics behind the bias's back.
REPLICA_METHODS = (
    *("prd", "tad", "hyper", "neb", "neb/spin"),
    *("temper", "temper/npt", "temper/grem"),
)
MOVE_THE_STEP = ("run", "minimize", *EVALUATE_ONLY, *REPLICA_METHODS)
MAKE_ATOMS = ("create_atoms", "read_data", "read_restart", "read_dump", "replicate", "reset_atoms")
FIXES_THAT_MAKE_ATOMS = (
    *("deposit", "pour", "gcmc", "gemc", "append/atoms", "bond/react", "charge/regulation"),
)
