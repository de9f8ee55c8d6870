"""Whether the force, energy and virial of one of our fixes reach the dynamics as they should."""

import itertools
from collections.abc import Callable, Iterator

from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.fix_list import Fix, FixList, family
from torch_ttmetad.lammps_interface.history import CommandHistory, Definition

CONSTRAINTS = ("shake", "rattle", "rigid", "ilves")
BAROSTATS = (
    *("npt", "nph", "nphug", "rigid/npt", "rigid/nph", "tgnpt", "bocs", "press"),
    *("box/relax", "deform/pressure", "msst", "qbmsst"),
)
_OVERRIDES = ("setforce", "planeforce", "lineforce", "aveforce", "freeze", "smd/setvel")
_INTEGRATORS = ("nve", "nvt", "npt", "nph", "gjf", "gld", "gle", "ffl", "brownian")
MONTE_CARLO = (
    *("atom/swap", "neighbor/swap", "mol/swap", "gcmc", "sgcmc", "hmc", "widom"),
    "charge/regulation",
)
# The lowest ID of our atoms that are in the groups of all these fixes, or 0.
SharedAtom = Callable[..., int]


def order_problem(name: str, other: str, style: str) -> str:
    return (
        f"fix {name} comes after fix {other} ({style}), whose constraints would miss its forces; "
        f"move the line above fix {style}"
    )


def surely_misordered(style: str, group: str) -> bool:
    """Whether such a fix must not precede ours, whichever atoms we act on."""
    return group == "all" and family(style, CONSTRAINTS) is not None


def check_order(
    name: str, fixes: FixList, history: CommandHistory, shared_atom: SharedAtom
) -> Iterator[str]:
    """Refuse an earlier fix that should have acted on our forces; yield what is only doubtful."""
    for earlier in itertools.takewhile(lambda fix: fix.name != name, fixes):
        if family(earlier.style, CONSTRAINTS):
            if earlier.group == "all" or shared_atom(earlier):
                raise InputError(order_problem(name, earlier.name, earlier.style))
        elif family(earlier.style, _OVERRIDES) and (atom := shared_atom(earlier)):
            problem = (
                f"fix {name} comes after {earlier}, which would miss its force on atom {atom}; "
                f"move the line above fix {earlier.style}"
            )
            integrators = [f for f in fixes.of_family(_INTEGRATORS) if "noforce" not in f.style]
            if _freezes(earlier, history.fixes.get(earlier.name)) and any(
                shared_atom(earlier, integrator) for integrator in integrators
            ):
                raise InputError(problem)
            yield problem


def _freezes(fix: Fix, definition: Definition | None) -> bool:
    """Whether it surely pins some atoms. On all of them, it may be meant to leave ours alone."""
    if definition is None or fix.group == "all":
        return False
    is_whole = len(definition.arguments) == 3 and "NULL" not in definition.arguments
    return bool(family(fix.style, ["freeze"]) or (family(fix.style, ["setforce"]) and is_whole))


def check_switches(name: str, fixes: FixList, history: CommandHistory) -> Iterator[str]:
    """The same for `fix_modify` with `energy no` or `virial no`."""
    switches = history.fixes[name].switches if name in history.fixes else {}
    for barostat in fixes.of_family(BAROSTATS) if not switches.get("virial", True) else []:
        raise InputError(
            f"fix_modify {name} virial no: {barostat} would work with a wrong pressure; "
            "leave the virial on"
        )
    for moves in fixes.of_family(MONTE_CARLO) if not switches.get("energy", True) else []:
        yield f"fix_modify {name} energy no: the moves of {moves} would not feel that energy"
