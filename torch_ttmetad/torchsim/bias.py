"""The bias of a SimState, in TorchSim's units and shapes."""

import numpy as np
import torch
from torch import Tensor
from torch_sim import SimState

from ..checks.mobility import Constraints, check_cvs_can_move
from ..errors import InputError
from ..forces.batch import BatchForces, Evaluation, check_cvs_fit
from ..metadynamics import TTMetadynamics
from ..units import Units
from .states import boxes_of, sizes_of

UNITS = Units("eV", "angstrom")


def _scale(results: dict[str, Tensor], scales: Tensor, system_of_atom: Tensor) -> None:
    for name in results.keys() & {"forces", "stress", "stresses"}:
        each = scales if name == "stress" else scales[system_of_atom]
        results[name] = results[name] * each.reshape(-1, *[1] * (results[name].dim() - 1))


class StateBias:
    """Works in float64 on the device of `metad`, whose units must have names."""

    def __init__(self, metad: TTMetadynamics, state: SimState) -> None:
        self.metad, self._forces = metad, BatchForces.fastest(metad)
        self._length = UNITS.factor("length", metad.units)
        self._energy = metad.units.factor("energy", UNITS)
        check_cvs_fit(metad.all_cvs, None)
        self._neediest = max(metad.all_cvs, key=lambda cv: cv.atoms_needed)
        self._atoms = None  # that share the bias's part of per-atom results, unless all do
        if not any(cv.uses_all_atoms for cv in metad.all_cvs):
            self._atoms = torch.cat([cv.atom_indices for cv in metad.all_cvs]).unique()
        self.check_cvs(state)

    def check_cvs(self, state: SimState) -> None:
        self._forces.check_cvs(*self._batches(state)[0])
        self.refresh()

    def refresh(self) -> None:
        """Catch up with the CVs' choice of periodic images."""
        self._forces.refresh()

    def _batches(self, state: SimState) -> list[tuple[Tensor, Tensor | None]]:
        """Positions and boxes in the bias's units: one batch, or one a system if sizes differ."""
        sizes, cv = sizes_of(state), self._neediest
        if cv.atoms_needed > min(sizes):
            raise InputError(
                f"CV '{cv.name}' needs atom index {cv.atoms_needed - 1}, but a system has "
                f"{min(sizes)} atoms (indices start at 0 in each system)"
            )
        positions, boxes = self._converted(state.positions), boxes_of(state)
        boxes = None if boxes is None else self._converted(boxes)
        if len(set(sizes)) == 1:
            return [(positions.reshape(len(sizes), -1, 3), boxes)]
        return [
            (own[None], None if boxes is None else boxes[k][None])
            for k, own in enumerate(positions.split(sizes))
        ]

    def _converted(self, lengths: Tensor) -> Tensor:
        return lengths.detach().to(self.metad.device).double() * self._length

    def first_system(self, state: SimState) -> tuple[np.ndarray, np.ndarray]:
        """Its positions and its box, in the bias's units."""
        positions, boxes = self._batches(state)[0]
        box = np.zeros((3, 3)) if boxes is None else boxes[0].cpu().numpy()
        return positions[0].cpu().numpy(), box

    def check_cvs_can_move(self, state: SimState, box_moves: bool) -> None:
        positions, boxes = self._batches(state)[0]
        free = np.zeros(positions[0].shape, dtype=bool)
        constraints = Constraints(free, np.empty((0, 2), dtype=np.int64), box_moves)
        check_cvs_can_move(
            self.metad.cvs, positions[0], None if boxes is None else boxes[0], constraints
        )

    def evaluate(self, state: SimState, with_virial: bool = False) -> list[Evaluation]:
        """A single one if all systems have the same size."""
        return [self._forces(*batch, with_virial=with_virial) for batch in self._batches(state)]

    def add(self, state: SimState, results: dict[str, Tensor], heats: bool) -> list[Evaluation]:
        """Add the bias to a model's results, whose tensors are left as they were.

        heats: whether the ladder acts, if there is one.
        """
        has_stress = "stress" in results or "stresses" in results
        found = self.evaluate(state, has_stress)
        energy = torch.cat([part.energy for part in found]) * self._energy
        if (ladder := self.metad.ladder) is not None:
            own = results.get("free_energy", results["energy"]).detach().reshape(-1)
            potential = own.to(energy) / self._energy
            found[0] = found[0]._replace(potential=potential)
            if heats:
                energy = energy + ladder(potential) * self._energy
                _scale(results, ladder.scale(potential).to(own), state.system_idx)
        forces = torch.cat([part.forces.flatten(0, 1) for part in found])
        parts = {"energy": energy, "free_energy": energy}
        parts["forces"] = forces * (self._energy * self._length)
        if has_stress:
            virial = torch.cat([part.virial for part in found if part.virial is not None])
            volumes = torch.linalg.det(state.cell.detach().to(virial)).abs()[:, None, None]
            stress = -(virial + virial.mT) * (self._energy / 2) / volumes
            parts["stress"] = torch.where(volumes > 0, stress, 0.0)
        for each, total in (("energies", "energy"), ("stresses", "stress")):
            if each in results:
                parts[each] = self._shared_out(parts[total], sizes_of(state))
        for name in parts.keys() & results.keys():
            if results[name].numel() != parts[name].numel():
                raise InputError(
                    f"model: expected {name} of shape {list(parts[name].shape)}, "
                    f"found {list(results[name].shape)}"
                )
            results[name] = results[name] + parts[name].to(results[name]).reshape_as(results[name])
        return found

    def _shared_out(self, totals: Tensor, sizes: list[int]) -> Tensor:
        """(systems, ...) -> (atoms, ...): equal parts for the atoms of the CVs."""
        shares = []
        for total, size in zip(totals, sizes, strict=True):
            atoms = torch.arange(size, device=total.device) if self._atoms is None else self._atoms
            shares.append(total.new_zeros(size, *total.shape))
            shares[-1][atoms] = total / max(1, len(atoms))
        return torch.cat(shares)
