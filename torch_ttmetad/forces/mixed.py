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
from ..cvs.collection import AtomSubset, CVSet, has_own_methods
from ..cvs.custom import TorchCV
from ..cvs.graph import Derivation, names_of, needed_for
from ..kernels.compiled_bias import CompiledBias
from ..kernels.cvs.compiled_cvs import can_compile
from ..kernels.cvs.layout import APPLY_CHAIN_RULE, EVALUATE_BIAS, MEASURE
from ..kernels.entry import forces_kernel
from ..kernels.native import address
from ..metadynamics import TTMetadynamics
from .batch import VOIGT, virial_tensor


class SystemArrays(NamedTuple):
    """An evaluator's arrays."""

    atoms: np.ndarray  # sorted indices
    positions: np.ndarray  # (atoms, 3)
    box: np.ndarray  # (3, 3)
    forces: np.ndarray  # (atoms, 3)
    virial: np.ndarray  # (9), in the order of VOIGT


def evaluation_order(cvs: Sequence[CollectiveVariable]) -> list[CollectiveVariable]:
    """Sources that are not compiled, those that are, and then each derived CV after its inputs."""
    ordered = needed_for(names_of(cvs), cvs)
    return sorted(ordered, key=lambda cv: 2 if cv.input_names else int(can_compile([cv])))


class MixedForces:
    """`kernel`'s plan holds the compiled CVs of `metad`, in their `evaluation_order`."""

    def __init__(self, metad: TTMetadynamics, kernel: CompiledBias, system: SystemArrays) -> None:
        self._kernel, self._system = kernel, system
        self._stages: list[_Compiled | _OfInputs | _OfPositions] = []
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
            for cv in (cv for cv in cvs if cv.input_names):
                self._stages.append(_OfInputs(metad, kernel, cv, cv.name in acting))

    def __call__(self) -> None:
        for stage in self._stages:
            stage.measure()
        self._bias()
        for stage in reversed(self._stages):
            stage.apply_chain_rule()
        values, forces = self._kernel.values, self._system.forces
        if not math.isfinite(np.vdot(values, values) + np.vdot(forces, forces)):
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


class _OfInputs:
    """Torch's overhead is most of a small network's cost, so NumPy does all that it can."""

    def __init__(
        self, metad: TTMetadynamics, kernel: CompiledBias, cv: CollectiveVariable, acts: bool
    ) -> None:
        self._kernel, self._device, self._acts = kernel, metad.device, acts
        derivation = Derivation(cv, metad.all_cvs)
        self._inputs, self._scales = np.array(derivation.columns), np.array(derivation.scales)
        first = names_of(metad.all_cvs).index(cv.name)
        self._columns = slice(first, first + len(cv.axes))
        self._function: Callable[..., Tensor] = cv.from_inputs
        self._value_scale, dtype = 1.0, torch.float64
        if isinstance(cv, TorchCV) and not has_own_methods(cv):  # its shapes have been checked
            self._function, self._value_scale = cv.function, cv.value_scale
            dtype = cv.precision.dtype
        self._leaf = torch.zeros(1, len(self._inputs), dtype=dtype, device="cpu")
        self._leaf_array = self._leaf.numpy()
        self._leaf.requires_grad_()
        self._needs_copy = True  # until the function is seen to leave its argument alone

    def measure(self) -> None:
        self._leaf_array[0] = self._kernel.values[self._inputs] * self._scales
        if self._needs_copy or not torch.is_grad_enabled():
            with torch.enable_grad():
                given = self._leaf.to(self._device, copy=True)
                history = given.grad_fn
                self._values = self._function(given)
            self._needs_copy = given.grad_fn is not history or not given.is_cpu
        else:
            self._values = self._function(self._leaf)
        self._kernel.values[self._columns] = self._values.tolist()[0]
        if self._value_scale != 1:
            self._kernel.values[self._columns] *= self._value_scale

    def apply_chain_rule(self) -> None:
        values, slopes = self._values, self._kernel.gradients[self._columns]
        if not (self._acts and values.requires_grad):
            return
        if len(slopes) == 1:  # autograd is quicker without a vector to check
            factor, vector = slopes[0] * self._value_scale, None
        else:
            factor, vector = self._value_scale, values.new_tensor(slopes[None])
        [gradient] = torch.autograd.grad(values, self._leaf, vector, allow_unused=True)
        if gradient is not None:
            self._kernel.gradients[self._inputs] += factor * self._scales * gradient.numpy()[0]


class _OfPositions:
    def __init__(
        self,
        metad: TTMetadynamics,
        kernel: CompiledBias,
        cvs: list[CollectiveVariable],
        acting: Collection[str],
        system: SystemArrays,
    ) -> None:
        self._kernel, self._device, self._system = kernel, metad.device, system
        names, everything = names_of(cvs), names_of(metad.all_cvs)
        self._columns = np.array([everything.index(name) for name in names])
        self._acts = any(name in acting for name in names)
        self._cvs = CVSet(cvs, idle={*names} - {*acting})
        own = [atom for cv in cvs for atom in cv.atom_indices.tolist()]
        is_used = np.isin(system.atoms, own) | any(cv.uses_all_atoms for cv in cvs)
        self._slots = np.flatnonzero(is_used)
        self._subset = AtomSubset(cvs, self._tensor(system.atoms[self._slots]))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)

    def measure(self) -> None:
        system = self._system
        leaves = [self._tensor(system.positions[self._slots]).requires_grad_()]
        if system.box.any():
            leaves.append(self._tensor(system.box.copy()).requires_grad_())
        with torch.set_grad_enabled(self._acts), self._subset.given(leaves[0]) as positions:
            self._leaves, self._values = leaves, self._cvs(positions, *leaves[1:])
        self._kernel.values[self._columns] = self._values.numpy(force=True)

    def apply_chain_rule(self) -> None:
        if not self._values.requires_grad:
            return
        leaves, slopes = self._leaves, self._tensor(self._kernel.gradients[self._columns])
        gradients = torch.autograd.grad(self._values, leaves, slopes, materialize_grads=True)
        box, by_box = (leaves[1], gradients[1]) if len(leaves) > 1 else (None, None)
        forces = -gradients[0]
        virial = virial_tensor(leaves[0], forces, box, by_box)
        self._system.forces[self._slots] += forces.numpy(force=True)
        self._system.virial[:] += virial.numpy(force=True)[VOIGT]
