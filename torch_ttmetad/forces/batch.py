"""Energy, forces and virial of a batch of configurations, on tensors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.batch_potential import Potential
from ..checks.cvs import check_at_start, check_derived
from ..cvs.base import CollectiveVariable, Variable
from ..cvs.cell import CellCV
from ..cvs.collection import AtomSubset, CVSet
from ..cvs.graph import names_of
from ..errors import InputError
from ..geometry.periodic import as_lattice
from ..kernels.compiled_bias import CompiledBias
from ..metadynamics import TTMetadynamics

# A (3, 3) virial in the kernel's order, whose first six are LAMMPS's xx, yy, zz, xy, xz, yz.
VOIGT = ([0, 1, 2, 1, 2, 2, 0, 0, 1], [0, 1, 2, 0, 0, 1, 1, 2, 2])

# A frozen bias from outside: (every CV, all positions, box or None) -> energy.
ExternalBias = Callable[[Tensor, Tensor, Tensor | None], Tensor]


class Evaluation(NamedTuple):
    """What a bias gives a batch, in the bias's units, detached from autograd."""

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


def virial_tensor(
    positions: Tensor, forces: Tensor, box: Tensor | None, box_gradient: Tensor | None
) -> Tensor:
    """-dE/d(strain), (..., 3, 3), from (..., atoms, 3) positions and forces, and dE/d(box)."""
    virial = positions.detach().mT @ forces
    if box is not None and box_gradient is not None:
        virial = virial - box.detach().mT @ box_gradient
    return virial


class BatchForces:
    """The forces of `metad`'s bias and walls, through its CVs by autograd.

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
        self._source_names = names_of(sources)
        self._are_values = all(isinstance(cv, Variable) for cv in sources)
        self._measures_cell = any(isinstance(cv, CellCV) for cv in sources)
        # A logged CV exerts no force of its own without a wall, even where its gradient is NaN.
        idle = set() if external else {*metad.logged.names} - {*metad.acting_names}
        self._cvs, self._acts = CVSet(metad.all_cvs, idle=idle), bool(metad.acting_names)

    @classmethod
    def fastest(cls, metad: TTMetadynamics) -> "BatchForces":
        """With the compiled bias on a CPU, and torch's elsewhere."""
        if metad.device.type != "cpu":
            return cls(metad)
        return cls(metad, CompiledBias(metad.bias, metad.walls, len(metad.all_axes)))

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
        if self._kernel is not None:
            self._kernel.refresh()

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
        potential: its forces are added in the same backward pass, times the ladder's scale.
            Its energy is not, and it does not see the box.
        """
        if self.is_stale:
            self.refresh()
        inputs = [positions.detach().requires_grad_()]
        if box is not None and (with_virial or self._measures_cell):
            box = as_lattice(box.detach(), positions).expand(*positions.shape[:-2], 3, 3)
            inputs.append(box.requires_grad_())
        with self._subset.given(inputs[0]) as given:
            values = self._measure(given, box)
        own = None if potential is None else _checked_energies(potential, inputs[0])
        objective, bias, energy, terms = self._bias_and_walls(values, inputs[0], box)
        if not (objective.requires_grad or self._acts):
            objective = objective.detach().requires_grad_()
        if not objective.requires_grad:
            raise InputError(
                "the CVs have no gradient: expected them to be differentiable in torch"
            )
        total, ladder = objective.sum(), self._metad.ladder
        if own is not None:
            total = (own if ladder is None else own * ladder.scale(own)).sum() + total
        gradient, *by_box = torch.autograd.grad(total, inputs, allow_unused=True)
        forces = torch.zeros_like(positions) if gradient is None else -gradient
        virial, unscaled = None, None if own is None or ladder is None else own.detach()
        if with_virial:
            virial = virial_tensor(positions, forces, box, by_box[0] if by_box else None)
        return Evaluation(values.detach(), bias, energy, terms, forces, virial, unscaled)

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


def _checked_energies(potential: Potential, positions: Tensor) -> Tensor:
    energies = potential(positions)
    if not isinstance(energies, Tensor) or energies.shape != positions.shape[:1]:
        found = list(energies.shape) if isinstance(energies, Tensor) else type(energies).__name__
        raise InputError(f"potential: expected energies of shape [{len(positions)}], got {found}")
    return energies
