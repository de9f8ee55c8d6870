"""The bias of a batch of systems, in TorchSim's units and shapes."""

import numpy as np
import torch
from torch import Tensor
from torch_sim import SimState

from ..checks.mobility import Constraints, check_cvs_can_move
from ..errors import InputError
from ..forces.batch import BatchForces, Evaluation, atoms_used, check_cvs_fit
from ..metadynamics import TTMetadynamics
from ..units import Units
from .states import sizes_of, snapshot

UNITS = Units("eV", "angstrom")
_HOST = torch.device("cpu")


def _scale(results: dict[str, Tensor], scales: Tensor, system_of_atom: Tensor) -> None:
    for name in results.keys() & {"forces", "stress", "stresses"}:
        each = scales if name == "stress" else scales[system_of_atom]
        results[name] = results[name] * each.reshape(-1, *[1] * (results[name].dim() - 1))


def _moved(parts: list[Tensor], device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """In a single copy between devices, since the host waits for each."""
    if parts[0].device == device:
        return [part.to(device, dtype) for part in parts]
    whole = torch.cat([part.flatten().to(parts[0]) for part in parts]).to(device, dtype)
    pieces = whole.split([part.numel() for part in parts])
    return [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]


class StateBias:
    """Takes the CVs' atoms to the kernel or to the device of `metad`, and works in float64.

    metad: its units must have names. forces: as for `BatchForces.fastest`.
    """

    def __init__(self, metad: TTMetadynamics, forces: str | None) -> None:
        check_cvs_fit(metad.all_cvs, None)
        self.metad, self.device, self._atoms = metad, metad.device, atoms_used(metad.all_cvs)
        if self._atoms is not None and not len(self._atoms):  # the cell belongs to every atom
            self._atoms = None
        atoms = None if self._atoms is None else torch.from_numpy(self._atoms)
        self._forces = BatchForces.fastest(metad, forces, atoms)
        self.refresh = self._forces.refresh  # to catch up with the CVs' choice of periodic images
        self._length = UNITS.factor("length", metad.units)
        self._energy = metad.units.factor("energy", UNITS)
        self.system_idx: Tensor | None = None

    def lay_out(self, state: SimState) -> None:
        """Find the CVs' atoms in states with this `system_idx`. That makes a device wait."""
        sizes, cv = sizes_of(state), max(self.metad.all_cvs, key=lambda cv: cv.atoms_needed)
        if cv.atoms_needed > min(sizes):
            raise InputError(
                f"CV '{cv.name}' needs atom index {cv.atoms_needed - 1}, but a system has "
                f"{min(sizes)} atoms (indices start at 0 in each system)"
            )
        rows = np.arange(sum(sizes))
        if self._atoms is not None:
            rows = (np.cumsum([0, *sizes[:-1]])[:, None] + self._atoms).ravel()
            sizes = [len(self._atoms)] * len(sizes)
        self._rows, self._counts = torch.from_numpy(rows).to(state.positions.device), sizes
        if self.system_idx is None:
            self.check_cvs(state)
        self.system_idx = state.system_idx

    def check_cvs(self, state: SimState) -> None:
        self._forces.check_cvs(*self._batches(state, self.device)[0][0])
        self.refresh()

    def _batches(
        self, state: SimState, device: torch.device
    ) -> tuple[list[tuple[Tensor, Tensor | None]], Tensor]:
        """Positions and boxes in the bias's units, and the cells as they are.

        The first are one batch, or one for each system if the CVs take all atoms and sizes differ.
        """
        parts = [state.positions.detach().index_select(0, self._rows), state.cell.detach()]
        flags = [state.pbc] if isinstance(state.pbc, Tensor) else []
        positions, cells, *flags = _moved(parts + flags, device, torch.float64)
        boxes, counts = None, self._counts
        if flags[0].any() if flags else state.pbc:
            boxes = cells.mT * (flags[0].reshape(-1, 1) * self._length if flags else self._length)
        positions = positions * self._length
        if len(set(counts)) == 1:
            return [(positions.reshape(len(counts), -1, 3), boxes)], cells
        each = enumerate(positions.split(counts))
        return [(own[None], None if boxes is None else boxes[k][None]) for k, own in each], cells

    def atoms_of_first_system(self) -> np.ndarray:
        return self._rows[: self._counts[0]].cpu().numpy()

    def first_system(self, state: SimState) -> tuple[np.ndarray, np.ndarray]:
        """The positions of those atoms and the box, in the bias's units."""
        positions, boxes = self._batches(state, _HOST)[0][0]
        return positions[0].numpy(), np.zeros((3, 3)) if boxes is None else boxes[0].numpy()

    def check_cvs_can_move(self, state: SimState, constraints: Constraints) -> None:
        positions, box = (
            torch.tensor(part[0] * self._length, device=self.device) for part in snapshot(state)
        )
        check_cvs_can_move(self.metad.cvs, positions, box if box.any() else None, constraints)

    def add(self, state: SimState, results: dict[str, Tensor], heats: bool) -> list[Evaluation]:
        """Add the bias to a model's results, whose tensors are left as they were.

        heats: whether the ladder acts, if there is one.
        """
        has_stress = "stress" in results or "stresses" in results
        device = _HOST if self._forces.compiles(len(self._counts)) else self.device
        batches, cells = self._batches(state, device)
        found = [self._forces(*batch, with_virial=has_stress) for batch in batches]
        parts = [
            torch.cat([part.energy for part in found]).to(cells) * self._energy,
            torch.cat([part.forces.flatten(0, 1) for part in found])
            * (self._energy * self._length),
        ]
        if has_stress:
            virial = torch.cat([part.virial for part in found if part.virial is not None])
            volumes = torch.linalg.det(cells).abs()[:, None, None]
            stress = (virial + virial.mT) * (-self._energy / 2) / volumes
            parts.append(torch.where(volumes > 0, stress, 0.0))
        energy, forces, *stresses = _moved(parts, state.positions.device, results["energy"].dtype)
        if (ladder := self.metad.ladder) is not None:
            own = results.get("free_energy", results["energy"]).detach().reshape(-1)
            potential = own.to(self.device, torch.float64) / self._energy
            found[0] = found[0]._replace(potential=potential)
            if heats:
                energy = energy + (ladder(potential) * self._energy).to(energy)
                _scale(results, ladder.scale(potential).to(own), state.system_idx)
        totals = {"energy": energy, "free_energy": energy}
        totals |= {"stress": stresses[0]} if has_stress else {}
        by_atom = {"forces": forces}
        for each, total in (("energies", "energy"), ("stresses", "stress")):
            if each in results:  # equal parts for the atoms of the CVs
                counts = energy.new_tensor(self._counts)
                shares = (totals[total].movedim(0, -1) / counts).movedim(-1, 0)
                by_atom[each] = shares[state.system_idx[self._rows]]
        for name, part in by_atom.items():
            everywhere = part.new_zeros(len(state.positions), *part.shape[1:])
            totals[name] = everywhere.index_copy_(0, self._rows, part)
        for name in totals.keys() & results.keys():
            if results[name].numel() != totals[name].numel():
                raise InputError(
                    f"model: expected {name} of shape {list(totals[name].shape)}, "
                    f"found {list(results[name].shape)}"
                )
            results[name] = results[name] + totals[name].to(results[name]).reshape_as(results[name])
        return found
