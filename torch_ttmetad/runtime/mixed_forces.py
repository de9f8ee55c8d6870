"""One configuration whose CVs are partly compiled: autograd serves only those that are not.

The CVs are split into stages. Each fills in its values, the kernel gives the energy's slope in
them, and the stages then hand those slopes back, in reverse, to their inputs or to the atoms.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cvs.base import CollectiveVariable
from ..cvs.collection import CVSet
from ..cvs.graph import Derivation, names_of, needed_for
from ..kernels.compiled_bias import CompiledBias
from ..kernels.cvs.compiled_cvs import can_compile
from ..kernels.cvs.layout import APPLY_CHAIN_RULE, EVALUATE_BIAS, MEASURE
from ..kernels.entry import forces_kernel
from ..kernels.native import address
from ..metadynamics import TTMetadynamics
from .batch_forces import VOIGT, virial_tensor


class Configuration(NamedTuple):
    """An evaluator's arrays."""

    atoms: np.ndarray  # sorted indices
    positions: np.ndarray  # (atoms, 3)
    box: np.ndarray  # (3, 3)
    forces: np.ndarray  # (atoms, 3)
    virial: np.ndarray  # (6)


def evaluation_order(cvs: Sequence[CollectiveVariable]) -> list[CollectiveVariable]:
    """Sources that are not compiled, those that are, and then each derived CV after its inputs."""
    ordered = needed_for(names_of(cvs), cvs)
    return sorted(ordered, key=lambda cv: 2 if cv.input_names else int(can_compile([cv])))


class MixedForces:
    """`kernel`'s plan holds the compiled CVs of `metad`, in their `evaluation_order`."""

    def __init__(self, metad: TTMetadynamics, kernel: CompiledBias, system: Configuration) -> None:
        self._kernel, self._system = kernel, system
        self._stages: list[_Compiled | _InTorch] = []
        self._bias = _job(kernel, EVALUATE_BIAS, 0, 0)
        acting = set(names_of(needed_for(metad.acting_names, metad.all_cvs)))
        first = 0
        for is_compiled, group in itertools.groupby(
            evaluation_order(metad.all_cvs), lambda cv: can_compile([cv])
        ):
            cvs = list(group)
            if is_compiled:
                self._stages.append(_Compiled(kernel, first, first + len(cvs)))
                first += len(cvs)
                continue
            if sources := [cv for cv in cvs if not cv.input_names]:
                self._stages.append(_OfPositions(metad, kernel, sources, acting, system))
            self._stages += [_OfInputs(metad, kernel, cv, acting) for cv in cvs if cv.input_names]

    def __call__(self) -> None:
        for stage in self._stages:
            stage.measure()
        self._bias()
        for stage in reversed(self._stages):
            stage.apply_chain_rule()
        if not math.isfinite(self._kernel.values.sum() + self._system.forces.sum()):
            self._kernel.fill(energy=math.nan)


def _job(kernel: CompiledBias, jobs: int, first: int, last: int) -> Callable[[], None]:
    plan, where, call = kernel.plan[0], address(kernel.plan), forces_kernel().ctypes

    def run() -> None:
        plan["jobs"], plan["first_cv"], plan["last_cv"] = jobs, first, last
        call(where)

    return run


class _Compiled:
    def __init__(self, kernel: CompiledBias, first: int, last: int) -> None:
        self.measure = _job(kernel, MEASURE, first, last)
        self.apply_chain_rule = _job(kernel, APPLY_CHAIN_RULE, first, last)


class _InTorch:
    def __init__(
        self, metad: TTMetadynamics, kernel: CompiledBias, names: list[str], acting: Collection[str]
    ) -> None:
        self._kernel, self._device = kernel, metad.version.device
        everything = names_of(metad.all_cvs)
        self._columns = np.array([everything.index(name) for name in names])
        self._acts = any(name in acting for name in names)

    def _tensor(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        return tensor if self._device.type == "cpu" else tensor.to(self._device)

    def _evaluate(self) -> tuple[list[Tensor], Tensor]:
        """The leaves of autograd's graph, and the values (1, columns)."""
        raise NotImplementedError

    def _add(self, leaves: list[Tensor], gradients: Sequence[Tensor | None]) -> None:
        raise NotImplementedError

    def measure(self) -> None:
        with torch.set_grad_enabled(self._acts):
            self._leaves, self._values = self._evaluate()
        self._kernel.values[self._columns] = self._values.numpy(force=True)[0]

    def apply_chain_rule(self) -> None:
        if self._values.requires_grad:
            slopes = self._tensor(self._kernel.gradients[self._columns][None])
            found = torch.autograd.grad(self._values, self._leaves, slopes, allow_unused=True)
            self._add(self._leaves, found)


class _OfInputs(_InTorch):
    def __init__(
        self,
        metad: TTMetadynamics,
        kernel: CompiledBias,
        cv: CollectiveVariable,
        acting: Collection[str],
    ) -> None:
        super().__init__(metad, kernel, names_of([cv]), acting)
        self._derivation = Derivation(cv, metad.all_cvs)
        self._inputs = np.array(self._derivation.columns)

    def _evaluate(self) -> tuple[list[Tensor], Tensor]:
        inputs = self._tensor(self._kernel.values[self._inputs][None]).requires_grad_()
        return [inputs], self._derivation.forward(inputs)

    def _add(self, leaves: list[Tensor], gradients: Sequence[Tensor | None]) -> None:
        if gradients[0] is not None:
            self._kernel.gradients[self._inputs] += gradients[0].numpy(force=True)[0]


class _OfPositions(_InTorch):
    def __init__(
        self,
        metad: TTMetadynamics,
        kernel: CompiledBias,
        cvs: list[CollectiveVariable],
        acting: Collection[str],
        system: Configuration,
    ) -> None:
        super().__init__(metad, kernel, names_of(cvs), acting)
        self._cvs, self._system = CVSet(cvs, idle=set(names_of(cvs)) - {*acting}), system
        own = [atom for cv in cvs for atom in cv.atom_indices.tolist()]
        is_used = np.isin(system.atoms, own) | any(cv.uses_all_atoms for cv in cvs)
        self._slots = np.flatnonzero(is_used)
        self._atoms = self._tensor(system.atoms[self._slots])
        self._n_atoms = int(system.atoms[self._slots].max(initial=-1)) + 1

    def _evaluate(self) -> tuple[list[Tensor], Tensor]:
        system = self._system
        leaves = [self._tensor(system.positions[self._slots]).requires_grad_()]
        if system.box.any():
            leaves.append(self._tensor(system.box.copy()).requires_grad_())
        everything = leaves[0].new_zeros(self._n_atoms, 3).index_copy(0, self._atoms, leaves[0])
        return leaves, self._cvs(everything, *leaves[1:])[None]

    def _add(self, leaves: list[Tensor], gradients: Sequence[Tensor | None]) -> None:
        forces = torch.zeros_like(leaves[0]) if gradients[0] is None else -gradients[0]
        box, by_box = (leaves[1], gradients[1]) if len(leaves) > 1 else (None, None)
        virial = virial_tensor(leaves[0], forces, box, by_box)
        self._system.forces[self._slots] += forces.numpy(force=True)
        self._system.virial[:] += virial.numpy(force=True)[VOIGT]
