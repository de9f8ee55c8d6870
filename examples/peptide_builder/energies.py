"""Evaluates a peptide in OpenMM, and checks an example folder's LAMMPS inputs against that."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from mpi4py import MPI  # noqa: F401  (loads the MPI library that the LAMMPS wheel needs)
from openmm import app, unit

from .structure import Structure

ENERGY_TOLERANCE = 1e-3  # kcal/mol
# Loose, because `improper_style harmonic` damps its force within 0.001 rad of planarity.
FORCE_TOLERANCE = 0.2  # kcal/mol/angstrom


class Model:
    """A peptide under its OpenMM force field, with no cutoff and no constraints."""

    def __init__(self, structure: Structure) -> None:
        force_field = app.ForceField(structure.peptide.force_field)
        self.system = force_field.createSystem(structure.topology, removeCMMotion=False)
        self._integrator = openmm.LangevinMiddleIntegrator(400, 10, 0.001)
        self._integrator.setRandomNumberSeed(1)
        platform = openmm.Platform.getPlatformByName("Reference")
        self._context = openmm.Context(self.system, self._integrator, platform)

    def evaluate(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """Energy and forces in kcal/mol and angstroms."""
        self._context.setPositions(positions * unit.angstrom)
        state = self._context.getState(getEnergy=True, getForces=True)
        energy, forces = state.getPotentialEnergy(), state.getForces(asNumpy=True)
        kcal = unit.kilocalorie_per_mole
        return energy.value_in_unit(kcal), forces.value_in_unit(kcal / unit.angstrom)

    def minimise(self, positions: np.ndarray) -> np.ndarray:
        self._context.setPositions(positions * unit.angstrom)
        openmm.LocalEnergyMinimizer.minimize(self._context, 1.0)
        return self._positions()

    def thermal_configurations(self, start: np.ndarray, count: int) -> list[np.ndarray]:
        """Snapshots 0.2 ps apart at 400 K."""
        self._context.setPositions(start * unit.angstrom)
        snapshots = []
        for _ in range(count):
            self._integrator.step(200)
            snapshots.append(self._positions())
        return snapshots

    def _positions(self) -> np.ndarray:
        positions = self._context.getState(getPositions=True).getPositions(asNumpy=True)
        positions = positions.value_in_unit(unit.angstrom)
        return positions - positions.mean(axis=0)


@contextlib.contextmanager
def loaded(folder: Path) -> Iterator[Any]:
    """A silent LAMMPS instance that has read the folder's `forcefield.lmp`."""
    from lammps import lammps  # after mpi4py, whatever an import sorter prefers

    with lammps(cmdargs=["-screen", "none", "-log", "none"]) as lmp:
        previous = Path.cwd()
        os.chdir(folder)
        try:
            lmp.file("forcefield.lmp")
        finally:
            os.chdir(previous)
        yield lmp


def largest_differences(
    folder: Path, model: Model, configurations: list[np.ndarray]
) -> tuple[float, float]:
    """How far LAMMPS is from OpenMM, in energy and in any force component."""
    energy_errors, force_errors = [], []
    with loaded(folder) as lmp:
        for positions in configurations:
            order = lmp.numpy.extract_atom("id")[: len(positions)] - 1
            lmp.numpy.extract_atom("x")[: len(positions)] = positions[order]
            lmp.command("run 0 post no")
            energy, forces = model.evaluate(positions)
            energy_errors.append(lmp.get_thermo("pe") - energy)
            force_errors.append(lmp.numpy.extract_atom("f")[: len(positions)] - forces[order])
    return float(np.abs(energy_errors).max()), float(np.abs(force_errors).max())
