"""Energy, forces and virial of a batch of configurations, on tensors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks.batch_potential import Potential
from ..checks.cvs import check_at_start, check_derived
from ..cvs.base import CollectiveVariable, Variable
from ..cvs.cell import CellCV
from ..cvs.collection import AtomSubset, CVSet, reads_by_index
from ..cvs.graph import names_of
from ..errors import InputError
from ..geometry.periodic import as_lattice
from ..kernels.batch import CompiledBatch
from ..kernels.compiled_bias import CompiledBias
from ..kernels.cvs.compiled_cvs import can_compile
from ..metadynamics import TTMetadynamics

# A (3, 3) virial in the kernel's order, whose first six are LAMMPS's xx, yy, zz, xy, xz, yz.
VOIGT = ([0, 1, 2, 1, 2, 2, 0, 0, 1], [0, 1, 2, 0, 0, 1, 1, 2, 2])
_FROM_VOIGT = np.ravel_multi_index(VOIGT, (3, 3)).argsort()
_DEVICE_MICROSECONDS = 5000.0  # of autograd on a GPU, which mostly waits for some 500 launches

# A frozen bias from outside: (every CV, all positions, box or None) -> energy.
ExternalBias = Callable[[Tensor, Tensor, Tensor | None], Tensor]


class Evaluation(NamedTuple):
    """What a bias gives a batch, in the bias's units, detached from autograd.

    The forces and the virial are where the positions are. The rest may be on the host.
    """

    values: Tensor  # (..., CVs): biased, then logged
    bias: Tensor  # (...)
    energy: Tensor  # (...): bias and walls
    term_energies: Tensor | None  # (rows, terms), from the compiled bias only
    forces: Tensor  # shaped as the positions
    virial: Tensor | None  # (..., 3, 3): -dE/d(strain), if asked for
    potential: Tensor | None = None  # (...): the engine's energy, for a ladder


def check_cvs_fit(cvs: Sequence[CollectiveVariable], n_atoms: int | None) -> None:
    """Refuse CVs that an engine cannot compute from a system of this size, if that is known."""
    for cv in cvs:
        if isinstance(cv, Variable):
            raise InputError(
                f"CV '{cv.name}' is a Variable, which an engine cannot compute from "
                "positions; expected a CV of atoms, such as Dihedral or TorchCV"
            )
        if n_atoms is not None and cv.atoms_needed > n_atoms:
            raise InputError(
                f"CV '{cv.name}' needs atom index {cv.atoms_needed - 1}, "
                f"but the system has {n_atoms} atoms (indices start at 0)"
            )


def atoms_used(cvs: Sequence[CollectiveVariable]) -> np.ndarray | None:
    """Their sorted indices, or None if a CV may read any atom."""
    if any(map(reads_by_index, cvs)):
        return None
    return np.unique(np.array([k for cv in cvs for k in cv.atom_indices.tolist()], np.int64))


def check_route(forces: object) -> None:
    if forces not in (None, "compiled", "autograd"):
        raise InputError(f"forces: expected 'compiled', 'autograd' or None, found {forces!r}")


def virial_tensor(
    positions: Tensor, forces: Tensor, box: Tensor | None, box_gradient: Tensor | None
) -> Tensor:
    """-dE/d(strain), (..., 3, 3), from (..., atoms, 3) positions and forces, and dE/d(box)."""
    virial = positions.detach().mT @ forces
    if box is not None and box_gradient is not None:
        virial = virial - box.detach().mT @ box_gradient
    return virial


class BatchForces:
    """The forces of `metad`'s bias and walls, through its CVs by autograd unless `fastest` says.

    kernel: gives the bias's slope in the CVs; without one, torch does, on the bias's device.
    atoms: the indices of the atoms that positions hold, if not all of them.
    external: takes the place of `metad`'s bias; it cannot be compiled.
    """

    def __init__(
        self,
        metad: TTMetadynamics,
        kernel: CompiledBias | None = None,
        *,
        atoms: Tensor | None = None,
        external: ExternalBias | None = None,
    ) -> None:
        self._metad, self._kernel, self._external = metad, kernel, external
        self._bias, self._revision = metad.bias, metad.revision
        self._subset = AtomSubset(metad.all_cvs, atoms)
        sources = [cv for cv in metad.all_cvs if not cv.input_names]
        self._source_names, self._width = names_of(sources), len(metad.all_axes)
        self._are_values = all(isinstance(cv, Variable) for cv in sources)
        self._measures_cell = any(isinstance(cv, CellCV) for cv in sources)
        # A logged CV exerts no force of its own without a wall, even where its gradient is NaN.
        idle = set() if external else {*metad.logged.names} - {*metad.acting_names}
        self._cvs, self._acts = CVSet(metad.all_cvs, idle=idle), bool(metad.acting_names)
        self._batch: CompiledBatch | None = None
        self._slots: Tensor | None = None  # of the kernel's atoms, if the positions hold others
        self._always_compiles = False

    @classmethod
    def fastest(
        cls, metad: TTMetadynamics, forces: str | None = None, atoms: Tensor | None = None
    ) -> "BatchForces":
        """The one place that chooses between the kernel and autograd, unless `forces` has.

        atoms: if given, those of `atoms_used`.
        """
        check_route(forces)
        cvs, width = metad.all_cvs, len(metad.all_axes)
        are_values = all(isinstance(cv, Variable) for cv in cvs)
        in_torch = [] if are_values else [cv.name for cv in cvs if not can_compile([cv])]
        if forces == "compiled" and in_torch:
            raise InputError(
                "forces: 'compiled' expects built-in CVs of atoms, or Variables alone, found "
                f"CV '{in_torch[0]}'; leave forces out"
            )
        if forces == "autograd" or (in_torch and metad.device.type != "cpu"):
            return cls(metad, atoms=atoms)
        if in_torch:
            return cls(metad, CompiledBias(metad.bias, metad.walls, width), atoms=atoms)
        chosen, used = cls(metad, atoms=atoms), None if are_values else atoms_used(cvs)
        chosen._batch = CompiledBatch(metad, used)
        chosen._always_compiles = forces == "compiled" or metad.device.type == "cpu"
        if atoms is None and used is not None:
            chosen._slots = torch.from_numpy(used)
        return chosen

    def compiles(self, rows: int) -> bool:
        """Whether the kernel does it all for so many configurations, on the host."""
        if self._batch is None:
            return False
        return self._always_compiles or self._batch.microseconds(rows) < _DEVICE_MICROSECONDS

    def check_cvs(self, positions: Tensor, box: Tensor | None = None) -> None:
        """Call before the first step: checks the CVs' gradients and anchors their periodic images.

        The first configuration stands for the batch.
        """
        metad = self._metad
        if self._are_values:
            self._check_columns(positions)
            values = dict(zip(self._source_names, positions.detach()[0], strict=True))
            check_derived(metad.all_cvs, values, metad.acting_names)
            return
        first = positions.detach()[(0,) * (positions.dim() - 2)]
        lattice = None if box is None else as_lattice(box.detach(), first).reshape(-1, 3, 3)[0]
        with self._subset.given(first) as start:
            check_at_start(metad.all_cvs, start, lattice, acting=metad.acting_names)

    @property
    def is_stale(self) -> bool:
        return self._bias.revision != self._revision

    def refresh(self) -> None:
        """Catch up with the bias. A call does so by itself when it is stale."""
        self._revision = self._bias.revision
        for kernel in (self._kernel, self._batch):
            if kernel is not None:
                kernel.refresh()

    @torch.enable_grad()
    def __call__(
        self,
        positions: Tensor,
        box: Tensor | None = None,
        *,
        potential: Potential | None = None,
        with_virial: bool = False,
    ) -> Evaluation:
        """Evaluate every configuration.

        positions: (..., atoms, 3), or (batch, Variables) if the CVs rest on those alone.
        box: (3) or (..., 3, 3), a lattice vector in each row; one may serve the whole batch.
        potential: its forces are added, times the ladder's scale. Its energy and its virial are
            not, and it does not see the box.
        """
        if self.is_stale:
            self.refresh()
        points = positions.shape[:-1] if self._are_values else positions.shape[:-2]
        if self.compiles(points.numel()) and (self._are_values or positions.shape[-1] == 3):
            found = self._by_kernel(positions.detach(), box, with_virial)
            return found if potential is None else self._with_potential(found, potential, positions)
        inputs = [positions.detach().requires_grad_()]
        if box is not None and (with_virial or self._measures_cell):
            box = as_lattice(box.detach(), positions).expand(*positions.shape[:-2], 3, 3)
            inputs.append(box.requires_grad_())
        with self._subset.given(inputs[0]) as given:
            values = self._measure(given, box)
        objective, bias, energy, terms = self._bias_and_walls(values, inputs[0], box)
        if not (objective.requires_grad or self._acts):
            objective = objective.detach().requires_grad_()
        if not objective.requires_grad:
            raise InputError(
                "the CVs have no gradient: expected them to be differentiable in torch"
            )
        gradient, *by_box = torch.autograd.grad(objective.sum(), inputs, allow_unused=True)
        forces, virial = torch.zeros_like(positions) if gradient is None else -gradient, None
        if with_virial:
            virial = virial_tensor(positions, forces, box, by_box[0] if by_box else None)
        found = Evaluation(values.detach(), bias, energy, terms, forces, virial)
        return found if potential is None else self._with_potential(found, potential, positions)

    def _by_kernel(self, positions: Tensor, box: Tensor | None, with_virial: bool) -> Evaluation:
        assert self._batch is not None
        slots, width, virial = self._slots, self._width, None
        if self._are_values:
            self._check_columns(positions)
            batch, values = positions.shape[:-1], positions.cpu().numpy()
            rows = self._batch(values)
            own, terms = -rows[:, :width], rows[:, width + 2 :]
        else:
            batch = positions.shape[:-2]
            if slots is not None:
                slots = self._slots = slots.to(positions.device)
            points = (positions if slots is None else positions.index_select(-2, slots)).cpu()
            size = 3 * points.shape[-2]
            inputs = np.zeros((batch.numel(), size + 9))
            inputs[:, :size] = points.numpy().reshape(len(inputs), size)
            if box is not None:
                lattices = as_lattice(box.detach().cpu(), points).expand(*batch, 3, 3)
                inputs[:, size:] = lattices.numpy().reshape(-1, 9)
            rows = self._batch(inputs)
            values, terms = rows[:, :width], rows[:, width + 2 : -size - 9]
            own = rows[:, -size - 9 : -9].reshape(points.shape)
            if with_virial:
                virial = torch.from_numpy(rows[:, _FROM_VOIGT - 9].reshape(*batch, 3, 3))
                virial = virial.to(positions)
        forces = torch.from_numpy(own).to(positions)
        if slots is not None:
            forces = torch.zeros_like(positions).index_copy_(-2, slots, forces)
        bias, energy = (torch.from_numpy(rows[:, width + k].reshape(batch)) for k in range(2))
        measured = torch.from_numpy(values.reshape(*batch, width))
        return Evaluation(measured, bias, energy, torch.from_numpy(terms), forces, virial)

    def _with_potential(self, found: Evaluation, potential: Potential, at: Tensor) -> Evaluation:
        own, ladder = potential(leaf := at.detach().requires_grad_()), self._metad.ladder
        if not isinstance(own, Tensor) or own.shape != at.shape[:1]:
            shape = list(own.shape) if isinstance(own, Tensor) else type(own).__name__
            raise InputError(f"potential: expected energies of shape [{len(at)}], got {shape}")
        forces = found.forces
        if own.requires_grad:
            scaled = own if ladder is None else own * ladder.scale(own)
            [gradient] = torch.autograd.grad(scaled.sum(), leaf, allow_unused=True)
            forces = forces if gradient is None else forces - gradient
        return found._replace(forces=forces, potential=None if ladder is None else own.detach())

    def _check_columns(self, values: Tensor) -> None:
        if values.shape[1:] != (len(self._source_names),):
            raise InputError(
                f"positions: expected shape (walkers, {len(self._source_names)}), a column for "
                f"each Variable, got {list(values.shape)}"
            )

    def _measure(self, positions: Tensor, box: Tensor | None) -> Tensor:
        if not self._are_values:
            return self._cvs(positions, box)
        self._check_columns(positions)
        graph = self._cvs.graph
        return positions if graph is None else graph.from_sources(list(positions.unbind(-1)))

    def _bias_and_walls(
        self, values: Tensor, positions: Tensor, box: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Something whose sum has the energy's gradient, the bias, the energy, and each term's."""
        if self._kernel is None:
            metad = self._metad
            if self._external is None:
                bias = metad.bias(values[..., : len(metad.cvs.axes)])
            else:
                bias = self._external(values, self._subset.among_all(positions), box)
            energy = bias + metad.walls(values)
            return energy, bias.detach(), energy.detach(), None
        slopes, biases, energies, terms = self._kernel.with_terms(values.detach().cpu().numpy())
        batch = values.shape[:-1]
        arrays = slopes.reshape(values.shape), biases.reshape(batch), energies.reshape(batch), terms
        found = [torch.from_numpy(array) for array in arrays]
        if not values.is_cpu:
            found = [tensor.to(values.device) for tensor in found]
        return values * found[0], found[1], found[2], found[3]
