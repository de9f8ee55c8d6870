"""TT-Metadynamics around any ASE calculator."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .errors import InputError
from .io.files import PathLike
from .metadynamics import TTMetadynamics
from .runtime.adapter import Adapter
from .runtime.recorder import Schedule
from .units import Units

try:
    from ase import units as ase_units
    from ase.calculators.calculator import Calculator, all_changes
except ImportError as error:
    raise ImportError("ASE is not installed: pip install '.[ase]'") from error

__all__ = ["MetadynamicsCalculator"]

_TO_VOIGT = [0, 1, 2, 5, 4, 3]


class MetadynamicsCalculator(Calculator):
    """The energy, forces and stress of `calculator`, plus those of the bias.

    Asking for them never deposits: hills fall inside `record`, on the steps of one dynamics.
    """

    def __init__(self, calculator: Any, metad: TTMetadynamics) -> None:
        super().__init__()
        self.calculator, self.metad = calculator, metad
        has_stress = "stress" in calculator.implemented_properties
        self.implemented_properties = ["energy", "free_energy", "forces"] + ["stress"] * has_stress
        self._adapter: Adapter | None = None

    def _bias(self, atoms: Any) -> tuple[Adapter, float, np.ndarray, np.ndarray]:
        if self._adapter is None or self._adapter.n_atoms != len(atoms):
            self._adapter = Adapter(self.metad, "ase", Units("eV", "angstrom"), len(atoms))
        box = atoms.cell.array * atoms.pbc[:, None]
        return self._adapter, *self._adapter.compute(atoms.positions[self._adapter.atoms], box)

    def calculate(
        self,
        atoms: Any = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        atoms, inner = self.atoms, self.calculator
        adapter, energy, forces, virial = self._bias(atoms)
        total = np.array(inner.get_forces(atoms), dtype=float)
        total[adapter.atoms] += forces
        self.results = {"forces": total, "energy": inner.get_potential_energy(atoms) + energy}
        consistent = inner.results.get("free_energy", self.results["energy"] - energy)
        self.results["free_energy"] = consistent + energy
        if "stress" in properties:
            stress = np.asarray(inner.get_stress(atoms))
            stress = stress[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] if stress.ndim == 2 else stress
            self.results["stress"] = stress - virial[_TO_VOIGT] / atoms.get_volume()

    @contextmanager
    def record(
        self,
        dynamics: Any,
        out: PathLike,
        *,
        pace: int,
        stride: int | None = None,
        resume: bool = False,
        frozen: bool = False,
    ) -> Iterator[None]:
        """While open, steps of `dynamics` deposit hills and write the run folder `out`.

        To resume, first restore the atoms and set `dynamics.nsteps` to their step.
        """
        atoms = dynamics.atoms
        if atoms.calc is not self:
            raise InputError(f"expected this calculator on the dynamics' atoms, got {atoms.calc!r}")
        adapter = self._bias(atoms)[0]
        if isinstance(getattr(dynamics, "temp", None), float):
            adapter.check_temperature(dynamics.temp / ase_units.kB)

        def timestep() -> float:
            return float(dynamics.dt / ase_units.fs / 1000)

        def after_step() -> None:
            self._bias(atoms)
            if adapter.advance(dynamics.nsteps, timestep()):
                self.reset()

        schedule = Schedule(pace, stride, frozen=frozen)
        with adapter.recording(out, schedule, resume, dynamics.nsteps, timestep()):
            self.reset()
            # First, so that a trajectory's frame is never ahead of the run folder.
            dynamics.insert_observer(after_step)
            try:
                yield
            finally:
                dynamics.observers[:] = [o for o in dynamics.observers if o[0] is not after_step]
