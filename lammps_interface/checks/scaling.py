"""Whether the forces that a ladder scales are exactly those of the energy that it sees.

At our callback LAMMPS has added up the force field and every earlier fix. So potentials must come
before our fix, and thermostats and other forces after it.
"""

import re
from collections.abc import Iterator

from torch_ttmetad.checks.temperature import check_is_canonical
from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.checks.forces import BAROSTATS, MONTE_CARLO
from torch_ttmetad.lammps_interface.fix_list import Fix, FixList, family
from torch_ttmetad.lammps_interface.history import CommandHistory

# Their scalar is the energy of their forces.
_POTENTIALS = re.compile(
    r"(cmap|restrain|gravity|spring(/self|/chunk)?|addforce|efield"
    r"|wall/(lj93|lj126|lj1043|colloid|harmonic|morse|lepton|table|region))(/(omp|kk.*))?"
)
_FIELDS = ("addforce", "efield")  # which have that energy only for constant arguments
# These add no force before our callback.
_PASSIVE = (
    *("nve", "nvt", "npt", "nph", "temp", "press/berendsen", "gjf", "gld", "gle", "ffl", "move"),
    *("recenter", "momentum", "deform", "box/relax", "wall/reflect", "dt/reset", "enforce2d"),
    *("ave", "print", "halt", "vector", "store", "property", "balance", "qeq", "acks2"),
    *("OMP", "GPU", "INTEL", "REAXFF", "reaxff", "STORE", "DUMMY"),
)
_TRUNCATED = re.compile(
    r"((lj|lj96|mie|nm)/cut|lj/class2|lj/expand|morse|buck|born|yukawa)(/(coul|tip4p|omp|opt|kk).*)?"
)
_NOT_CONSERVATIVE = ("dpd", "edpd", "mdpd", "tdpd", "sdpd", "sph", "brownian", "lubricate", "gran")


def scaled_fixes(name: str, api: LammpsApi, fixes: FixList, history: CommandHistory) -> list[Fix]:
    """The fixes before ours whose energy is part of the potential. Refuses what cannot be right."""
    listed = list(fixes)
    place = [fix.name for fix in listed].index(name)
    if listed[place].group != "all":
        raise InputError(
            f"fix {name}: a ladder needs the group 'all', found '{listed[place].group}'"
        )
    styles = [api.text("pair_style"), *(history.pair_style.arguments if history.pair_style else ())]
    for style in styles:
        if family(style, (*_NOT_CONSERVATIVE, "granular")):
            raise InputError(f"multithermal: pair style {style} has forces that no energy holds")
    if api.has_extended_particles() or api.setting("sp_flag") == 1:
        raise InputError("multithermal: expected point particles, since torques are not scaled")
    for moves in fixes.of_family(MONTE_CARLO):
        raise InputError(f"multithermal: the moves of {moves} would not feel the ladder's heat")
    for fix in listed[place + 1 :]:
        if _is_potential(fix, history):
            raise InputError(
                f"multithermal: {_line(fix, history)} is part of the potential, but comes after "
                f"fix {name}, where the ladder cannot scale it; move that line above fix {name}"
            )
    earlier = [fix for fix in listed[:place] if not family(fix.style, _PASSIVE)]
    for fix in earlier:
        if not _is_potential(fix, history):
            raise InputError(
                f"multithermal: {_line(fix, history)} comes before fix {name}, so the ladder would "
                f"scale its force as part of the potential; move that line below fix {name}"
            )
    return earlier


def doubts_of_cutoff(api: LammpsApi, history: CommandHistory) -> Iterator[str]:
    """No force belongs to a jump of the energy. In vacuum, a cutoff seldom cuts anything."""
    pair = history.pair_style
    if pair is None or pair.switches.get("shift") or not any(api.periodicity()):
        return
    if any(_TRUNCATED.fullmatch(style) for style in (pair.style, *pair.arguments)):
        yield (
            f"multithermal: the energy of pair style {pair.style} jumps at its cutoff, where no "
            "force acts, so the ladder's weights are slightly off; add: pair_modify shift yes"
        )


def doubts_of_scaling(scaled: list[Fix], fixes: FixList, history: CommandHistory) -> Iterator[str]:
    """Refuse a virial that a barostat needs and that we cannot scale; yield what is doubtful."""
    for fix in fixes:
        if not fix.style.startswith("nve"):  # which a thermostat's own fix goes with
            check_is_canonical(fix.style)
        is_foreign = fix.style.startswith("external") and fix.name != "ttmetad"
        if fix not in scaled and (is_foreign or family(fix.style, (*_FIELDS, "colvars", "plumed"))):
            yield (
                f"multithermal: the ladder leaves the force of {fix} unscaled, so results hold at "
                "the thermostat's temperature only"
            )
    for barostat in fixes.of_family(BAROSTATS):
        definition = history.fixes.get(barostat.name)
        is_isotropic = definition is not None and "iso" in definition.arguments
        for fix in (fix for fix in scaled if fix.name != "potential"):
            noted = history.fixes.get(fix.name)
            is_cmap = fix.style.startswith("cmap")  # whose virial has no trace
            has_virial = noted.switches.get("virial", is_cmap) if noted else is_cmap
            if has_virial and not (is_cmap and is_isotropic):
                raise InputError(
                    f"multithermal: LAMMPS does not tell the virial of {_line(fix, history)}, so "
                    f"the ladder cannot scale it for {barostat}; use a fixed box"
                )
            if noted is None and not is_cmap:
                yield f"multithermal: the virial of {fix} is not scaled, should it have one"


def _is_potential(fix: Fix, history: CommandHistory) -> bool:
    if family(fix.style, _FIELDS):
        noted = history.fixes.get(fix.name)
        words = ["v_"] if noted is None else noted.arguments
        varies = any(word.startswith(("v_", "$")) for word in words) and "energy" not in words
        if varies or {"every", "region"} & set(words):
            return False
    return fix.name == "potential" or bool(_POTENTIALS.fullmatch(fix.style))


def _line(fix: Fix, history: CommandHistory) -> str:
    noted = history.fixes.get(fix.name)
    return f"{fix} at {noted.origin}" if noted and noted.origin else str(fix)
