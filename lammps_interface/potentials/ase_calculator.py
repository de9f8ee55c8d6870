"""An ASE calculator as a potential. ASE is an extra, so this is imported only for one."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from ase.stress import voigt_6_to_full_3x3_stress

from torch_ttmetad.errors import InputError, abridged, suggest, warn
from torch_ttmetad.lammps_interface.potentials.base import Potential, PotentialResult, Snapshot
from torch_ttmetad.lammps_interface.potentials.charge_state import ChargeState
from torch_ttmetad.lammps_interface.potentials.user_code import PotentialFailure, describe_failure
from torch_ttmetad.units import REDUCED, Units

_ASE_UNITS = Units("eV", "angstrom")
_ELEMENTS_EXAMPLE = 'a symbol for each of LAMMPS\'s atom types, such as ["Li", "O"]'


class AsePotential(Potential):
    """The calculator gets LAMMPS's own coordinates and cell, with the origin as `celldisp`."""

    no_forces = "the calculator gives no forces"
    no_stress = "the calculator gives no stress"
    wrong_stress = "the calculator's stress differs from finite differences of its energy"
    force_advice = "expected a calculator whose forces are minus the gradient of its energy"
    stress_advice = "use one that gives ASE's stress, in eV per cubic angstrom"
    sees_open_edges = True
    element_masses = dict(zip(chemical_symbols[1:], atomic_masses[1:], strict=True))

    def __init__(
        self, calculator: BaseCalculator, elements: object, units: Units, state: ChargeState
    ) -> None:
        if isinstance(calculator, Atoms):
            raise InputError("expected an ASE calculator, found Atoms; give its .calc")
        self.elements, self.units = _symbols(elements), units.or_else(_ASE_UNITS)
        for quantity in ("energy", "length"):
            named, usual = self.units.name(quantity), _ASE_UNITS.name(quantity)
            if named not in (usual, REDUCED):
                warn(
                    f"potential: {quantity}_unit is {named}, but ASE calculators work in {usual}; "
                    "it names the calculator's unit, not the script's, and may be left out"
                )
        self._calculator, self._atoms, self._state = calculator, Atoms(), state
        self._numbers = np.array([atomic_numbers[symbol] for symbol in self.elements])
        # With smeared electrons, the forces belong to the free energy.
        self._has_free_energy = "free_energy" in getattr(calculator, "implemented_properties", ())
        self._has_stress: bool | None = None  # many list it and then refuse it, or the reverse

    def evaluate(self, snapshot: Snapshot, energy_only: bool = False) -> PotentialResult:
        try:
            atoms = self._place_atoms(snapshot)
            if energy_only:
                return PotentialResult(self._energy(), np.finfo(float).eps)
            # The stress comes first, since a calculator that works on demand then has the rest too.
            stress = self._stress() if snapshot.periodic.any() else None
            given = _if_implemented(atoms.get_forces)
            if given is None:
                raise self.lacks_forces()
            given = np.asarray(given)
            if given.shape != (len(atoms), 3):
                raise InputError(
                    f"potential: expected forces of shape {(len(atoms), 3)} from the calculator, "
                    f"got {given.shape}"
                )
            forces, box_virial = given.astype(np.float64), None
            if stress is not None:
                virial = -atoms.get_volume() * voigt_6_to_full_3x3_stress(stress).astype(np.float64)
                box_virial = virial - snapshot.positions.T @ forces
            # A model in single precision often hands its energy over as a Python float.
            precision = np.finfo(np.float32 if given.dtype == np.float32 else float).eps
            return PotentialResult(self._energy(), float(precision), forces, box_virial)
        except InputError:
            raise
        except Exception as error:
            raise PotentialFailure(describe_failure(error)) from error

    def charge_doubts(self, snapshot: Snapshot) -> Iterator[str]:
        parameters = getattr(self._calculator, "parameters", None)
        own = parameters if isinstance(parameters, Mapping) else {}
        return self._state.doubts(self._place_atoms(snapshot), own)

    def _place_atoms(self, snapshot: Snapshot) -> Atoms:
        numbers = self._numbers[snapshot.types - 1]
        if not np.array_equal(numbers, self._atoms.numbers):
            self._atoms = Atoms(numbers=numbers)
            self._atoms.calc = self._calculator
        atoms = self._atoms
        if not np.array_equal(atoms.pbc, snapshot.periodic):
            atoms.pbc, self._has_stress = snapshot.periodic, None
        atoms.positions, atoms.cell = snapshot.positions, snapshot.cell
        atoms.set_celldisp(snapshot.origin)
        self._state.apply(atoms, snapshot.charges)
        return atoms

    def _energy(self) -> float:
        atoms, energy = self._atoms, None
        if self._has_free_energy:
            energy = _if_implemented(lambda: atoms.get_potential_energy(force_consistent=True))
            self._has_free_energy = energy is not None
        return float(np.asarray(atoms.get_potential_energy() if energy is None else energy).item())

    def _stress(self) -> Any:
        """Only the first call may find it missing, so that it cannot drop out of a run unseen."""
        if self._has_stress is None:
            has_method = hasattr(self._calculator, "get_stress")
            stress = _if_implemented(self._atoms.get_stress) if has_method else None
            self._has_stress = stress is not None
            return stress
        return self._atoms.get_stress() if self._has_stress else None


def _if_implemented(get_property: Callable[[], Any]) -> Any:
    try:
        return get_property()
    except NotImplementedError as error:
        # ASE's own subclass. EMT raises the plain kind for an element that it lacks.
        if type(error) is NotImplementedError and str(error) and "stress" not in str(error).lower():
            raise
        return None


def _symbols(elements: object) -> tuple[str, ...]:
    if elements is None:
        raise InputError(f"an ASE calculator needs 'elements': {_ELEMENTS_EXAMPLE}")
    symbols = list(elements) if isinstance(elements, list | tuple | np.ndarray) else []
    if not symbols or not all(isinstance(symbol, str) for symbol in symbols):
        found = abridged(repr(elements))
        raise InputError(f"elements: expected a list with {_ELEMENTS_EXAMPLE}, found {found}")
    for symbol in symbols:
        if symbol not in atomic_numbers:
            advice = suggest(symbol, atomic_numbers)
            if symbol in ("D", "T"):
                advice = 'write "H", and give the type its mass in LAMMPS'
            elif not advice.endswith("?"):
                advice = f"expected {_ELEMENTS_EXAMPLE}"
            raise InputError(f"elements: '{symbol}' is no chemical symbol; {advice}")
    return tuple(map(str, symbols))
