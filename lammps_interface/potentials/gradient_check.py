"""A potential's forces and virial, held against finite differences of its energy."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torch_ttmetad.checks.finite_differences import disputed_slopes
from torch_ttmetad.errors import InputError
from torch_ttmetad.lammps_interface.potentials.base import Potential, Snapshot

Move = tuple[np.ndarray, np.ndarray]  # of the positions and of the box

_STEPS = (4e-3, 2e-2, 1e-3, 2e-4, 1e-5)  # in angstrom or sigma
_JITTER = 0.03  # a perfect lattice has no forces to compare
_VACUUM = 8.0
_STRAIN_PER_STEP = 0.3
_DIRECTIONS = 3
_TOLERANCE = 0.005
_SURELY_WRONG = 0.5  # models that predict forces apart from the energy err by less
_FELT = 1e-3  # eV


class PotentialCheck:
    """Evaluates the potential some 15 to 60 times, near this configuration.

    length: an angstrom, or a sigma, in the potential's unit.
    """

    def __init__(self, potential: Potential, snapshot: Snapshot, length: float) -> None:
        self._potential, self._snapshot, self._length = potential, snapshot, length
        positions, box = snapshot.positions, snapshot.box
        random = np.random.default_rng(0)
        self._start = positions + _JITTER * length * random.normal(size=positions.shape)
        self._box, self._last_positions = box, positions
        self._force_error = self._virial_error = self._image_energy = 0.0
        self._lacks_forces = self._ignores_box = False

        self._claim = claim = potential.evaluate(replace(snapshot, positions=self._start))
        forces = np.zeros(positions.shape) if claim.forces is None else claim.forces
        virial = claim.virial(self._start)
        # A float64 result may have passed through float32, but that shows as scatter.
        self._rounding = claim.precision * abs(claim.energy)
        if not np.isfinite([self._rounding, forces.sum(), virial.sum()]).all():
            return  # the run stops on these, with a message of its own
        if claim.forces is None and claim.box_virial is None:
            self._lacks_forces = True
            return
        shifts = random.normal(size=(_DIRECTIONS, *positions.shape))
        moves = [(shift, 0 * box) for shift in shifts]
        self._force_error = self._error(moves, -np.tensordot(shifts, forces), 0.0)
        self._lacks_forces = bool(self._force_error) and not forces.any()
        if potential.sees_open_edges and not snapshot.periodic.all():
            self._image_energy = self._energy_across_open_faces()
        if not box.any():
            return
        if claim.box_virial is None:
            self._ignores_box = not self._depends_on_box()
            self._virial_error = float(not self._ignores_box)
        elif not self._force_error:
            # An orthogonal box is kept so, since the potential may need that.
            shape = np.tril(np.ones((3, 3))) if np.tril(box, -1).any() else np.eye(3)
            strains = random.normal(size=(_DIRECTIONS, 3, 3)) * shape * _STRAIN_PER_STEP / length
            moves = [(self._start @ strain, box @ strain) for strain in strains]
            # A relaxed cell has no virial to set the scale, but the forces do.
            scale = float(np.linalg.norm(forces))
            self._virial_error = self._error(moves, -np.tensordot(strains, virial), scale)

    def _energy(self, positions: np.ndarray, box: np.ndarray) -> float:
        start = self._snapshot
        cell = np.where(start.periodic[:, None], box, start.cell)
        moved = replace(start, positions=positions, cell=cell)
        return self._potential.evaluate(moved, energy_only=True).energy

    def _error(self, moves: list[Move], claimed: np.ndarray, least_scale: float) -> float:
        """The relative error of the slopes claimed for these moves; 0 unless one is proved."""

        def along(shift: float) -> np.ndarray:
            moved = ((self._start + shift * dx, self._box + shift * dbox) for dx, dbox in moves)
            return np.array([[self._energy(*each) for each in moved]])

        steps = [self._length * step for step in _STEPS]
        for _, slopes in disputed_slopes(along, claimed[None], least_scale, steps, _TOLERANCE):
            # Two neighbouring steps that agree bound the error of both.
            uncertainties = np.linalg.norm(np.diff(slopes, axis=0), axis=1)
            uncertainties += 4 * self._rounding / np.sort(steps)[:0:-1]
            uncertainties[~(slopes[1:].any(1) & np.isfinite(uncertainties))] = np.inf
            best = slopes[uncertainties.argmin()]
            if (gap := math.hypot(*(best - claimed))) > 4 * uncertainties.min():
                return gap / max(math.hypot(*best), math.hypot(*claimed), least_scale)
        return 0.0

    def _depends_on_box(self) -> bool:
        """With the atoms cut by the box's faces, where even a lone molecule shows it."""
        centred = self._start - self._start.mean(0)
        wrapped = centred - np.floor(centred @ np.linalg.pinv(self._box)) @ self._box
        same, again, stretched = (self._energy(wrapped, self._box * s) for s in (1, 1, 1.02))
        return abs(stretched - same) > 4 * (abs(again - same) + self._rounding)

    def _energy_across_open_faces(self) -> float:
        """What more vacuum changes: nothing, unless the potential takes every cell as periodic."""
        start = self._snapshot
        edges = np.linalg.norm(start.cell, axis=1)
        cell = start.cell * (1 + ~start.periodic * _VACUUM * self._length / edges)[:, None]
        roomy = replace(start, positions=self._start, cell=cell)
        change = abs(self._potential.evaluate(roomy, energy_only=True).energy - self._claim.energy)
        return change if change > _FELT + 4 * self._rounding else 0.0

    def findings(self, barostat: str | None) -> Iterator[str]:
        """Refuse what is surely wrong, and yield the rest. `barostat` names one that acts."""
        potential = self._potential
        if self._lacks_forces:
            raise potential.lacks_forces()
        if self._force_error:
            problem = (
                f"potential: its forces differ from finite differences of its energy by "
                f"{self._force_error:.1%}; {potential.force_advice}"
            )
            if self._force_error > _SURELY_WRONG:
                raise InputError(problem)
            yield problem
        if self._image_energy:
            yield (
                f"potential: its energy changes by {self._image_energy:.2g} "
                f"{potential.units.energy} with more vacuum where the box is not periodic, "
                "so it may see images there; use boundary f or m, with room beyond its cutoff"
            )
        if self._virial_error:
            is_given = self._claim.box_virial is not None and self._claim.box_virial.any()
            problem = f"potential: {potential.wrong_stress if is_given else potential.no_stress}"
            advice = potential.stress_advice
            if barostat and self._virial_error > _SURELY_WRONG:
                raise InputError(f"{problem}, so {barostat} would get a wrong pressure; {advice}")
            yield f"{problem}, so the pressure is wrong, and any barostat with it; {advice}"
        if self._ignores_box and barostat:
            yield f"potential: its energy ignores the periodic box, which {barostat} changes"

    def watch_wrapping(
        self, positions: np.ndarray, box: np.ndarray, is_setup: bool
    ) -> Iterator[str]:
        """At each step. A potential may ignore the box only while no atom crosses a face."""
        if not self._ignores_box:
            return
        last, self._last_positions = self._last_positions, positions
        if not is_setup and last.shape == positions.shape:
            periods = np.where(box.diagonal() > 0, box.diagonal(), np.inf)
            if (abs(positions - last) > periods / 2).any():
                yield (
                    "potential: its energy ignores the periodic box, and LAMMPS has wrapped an "
                    "atom to the other side; use the minimum image, or boundary f f f"
                )
