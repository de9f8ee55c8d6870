"""What an ASE dynamics says of its temperature and its constraints."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.filters import Filter

from ..checks.mobility import Constraints
from ..checks.temperature import TemperatureCheck
from ..errors import InputError


def atoms_of(dynamics: Any) -> Any:
    """The atoms that the calculator sees, behind any filter."""
    if not hasattr(dynamics, "dt"):
        raise InputError(
            f"dynamics: expected molecular dynamics, such as Langevin, found "
            f"{type(dynamics).__name__}, which has no time step; an optimiser needs no record()"
        )
    atoms = dynamics.atoms
    while not isinstance(atoms, Atoms) and hasattr(atoms, "atoms"):
        atoms = atoms.atoms
    return atoms


def timestep(dynamics: Any) -> float:
    """In ps."""
    return float(dynamics.dt / units.fs / 1000)


def set_point(dynamics: Any) -> float | None:
    """The thermostat's temperature in K, if it is one of ASE's or derives from one."""
    if hasattr(dynamics, "get_temperature") and hasattr(dynamics, "taut"):  # Berendsen's
        return float(dynamics.get_temperature())
    if hasattr(dynamics, "desiredEkin"):  # Melchionna's NPT, which has no thermostat without ttime
        return None if dynamics.ttime is None else float(dynamics.temperature / units.kB)
    # Nose-Hoover chains and the MTK barostats offer no public way to theirs.
    for kT in (getattr(dynamics, "temp", None), getattr(_chain(dynamics), "_kT", None)):
        if kT is not None and np.ndim(kT) == 0:
            return float(kT / units.kB)
    return getattr(dynamics, "temperature_K", None)  # LangevinBAOAB's


def _chain(dynamics: Any) -> Any:
    return getattr(dynamics, "_thermostat", None)


def check_temperature(dynamics: Any, check: TemperatureCheck) -> None:
    """Look at the set point and, if a sample is due, at the momenta."""
    if (kelvin := set_point(dynamics)) is not None:
        check.check_set_point(type(dynamics).__name__, kelvin)
    if not check.is_due(dynamics.nsteps):
        return
    momenta, masses = dynamics.atoms.get_momenta(), dynamics.atoms.get_masses()
    has_mass = (masses > 0) & (masses < np.inf)
    energies = momenta[has_mass] ** 2 / (2 * masses[has_mass, None])
    degrees, atoms = np.count_nonzero(energies), atoms_of(dynamics)
    try:
        removed = sum(constraint.get_removed_dof(atoms) for constraint in atoms.constraints)
    except (NotImplementedError, AttributeError):
        removed = energies.size
    # Constraints may overlap, so their count is only an upper bound.
    unsure = max(0, removed - (energies.size - degrees))
    check.sample(dynamics.nsteps, float(energies.sum()), int(degrees), unsure)


def constraints_of(dynamics: Any) -> Constraints:
    atoms = atoms_of(dynamics)
    push = np.random.default_rng(0).uniform(1, 2, (len(atoms), 3))
    pairs: list[list[int]] = []
    for constraint in atoms.constraints:
        pairs += np.reshape(getattr(constraint, "pairs", []), (-1, 2)).tolist()
        if hasattr(constraint, "index"):  # FixAtoms, FixCartesian, FixedPlane and their like
            constraint.adjust_forces(atoms, push)
    fixed = np.abs(push) < 1e-12
    if isinstance(dynamics.atoms, Filter) and hasattr(dynamics.atoms, "index"):
        every = np.arange(len(atoms))
        fixed[np.setdiff1d(every, every[dynamics.atoms.index])] = True
    pressures = (
        getattr(dynamics, key, None) for key in ("pressure", "externalstress", "_barostat")
    )
    box_moves = any(pressure is not None for pressure in pressures)
    return Constraints(fixed, np.array(pairs, dtype=np.int64).reshape(-1, 2), box_moves)
