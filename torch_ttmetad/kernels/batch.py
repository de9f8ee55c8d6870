"""The kernel over a batch of configurations, on torch's number of threads."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import types

from ..cvs.graph import names_of, needed_for
from ..cvs.neighbours import NeighbourCV
from ..metadynamics import TTMetadynamics
from .compiled_bias import CompiledBias
from .cvs.compiled_cvs import CompiledCVs
from .cvs.layout import STRAIN_SIZE
from .entry import forces_kernel
from .layout import plan_at
from .native import address, c_caller, cached_c_function, compiled, doubles

_WORTH_A_THREAD = 150.0  # microseconds
_call = c_caller(types.void, types.int64)


@compiled
def _copy(source: int, target: int, count: int) -> int:
    """Returns the address after the copy."""
    for k in range(count):
        doubles(target)[k] = doubles(source)[k]
    return target + 8 * count


@cache
def _rows_kernel() -> Any:
    def each_row(where: int, kernel: int, rows: int, inputs: int, at: int) -> None:
        plan = plan_at(where, 0)
        size = 3 * plan.n_slots
        for index in range(rows):
            plan.positions = inputs + 8 * index * (size + 9)
            _copy(plan.positions + 8 * size, plan.lattices, 9)
            _call(kernel, (where,))
            at = _copy(plan.values, at, plan.n_cvs)
            doubles(at)[0], doubles(at)[1] = plan.bias, plan.energy
            at = _copy(plan.term_energies, at + 16, plan.n_terms)
            for k in range(size):  # where the bias is undefined, its force must not pass for 0
                doubles(at)[k] = doubles(plan.forces)[k] + 0 * plan.bias
            at = _copy(plan.virials, at + 8 * size, STRAIN_SIZE)

    return cached_c_function("void(int64, int64, int64, int64, int64)", each_row)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has lost the threads."""
    return ThreadPoolExecutor(os.cpu_count(), "ttmetad")


class _Plan:
    """One thread's. The kernel keeps its working memory among the tables, so none are shared."""

    def __init__(self, metad: TTMetadynamics, atoms: np.ndarray | None) -> None:
        self._bias = CompiledBias(metad.bias, metad.walls, len(metad.all_axes))
        self._cvs, self.is_stale = None, True
        if atoms is not None:
            names = names_of(metad.all_cvs)
            self._cvs = CompiledCVs(needed_for(names, metad.all_cvs), atoms, names)
            sizes = {"forces": 3 * len(atoms), "lattices": 18, "virials": STRAIN_SIZE}
            self._arrays = {name: np.zeros(size) for name, size in sizes.items()}
            self._bias.fill(n_slots=len(atoms), **self._arrays, **self._cvs.plan_fields)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        bias, cvs = self._bias, self._cvs
        if self.is_stale:
            bias.refresh()
            if cvs is not None:
                cvs.refresh()
                cvs.drop_skins()
            self.is_stale = False
        if cvs is None:
            return bias.rows(inputs)
        width = len(bias.values) + 2 + len(bias.term_energies) + inputs.shape[1]
        result = np.empty((len(inputs), width))
        arguments = len(inputs), address(inputs), address(result)
        _rows_kernel().ctypes(address(bias.plan), forces_kernel().address, *arguments)
        return result


class CompiledBatch:
    """Maps rows to rows, in float64.

    With the sorted indices `atoms`: their positions and the box -> the CVs' values, the bias, the
    energy, each term's energy, the forces and the virial. With None: as `CompiledBias.rows`.
    """

    def __init__(self, metad: TTMetadynamics, atoms: np.ndarray | None) -> None:
        self._metad, self._atoms = metad, atoms
        self._plans: list[_Plan] = []
        in_trains = sum(len(t.cvs) for term in metad.bias.learning_terms() for t in term.trains())
        self._row_cost = 0.08 * metad.bias.n_heights() + 0.5 * in_trains  # in microseconds, roughly
        for cv in metad.all_cvs:
            count = len(cv.atom_indices)
            self._row_cost += 0.05 * count
            if isinstance(cv, NeighbourCV):
                self._row_cost += 2.0 * count if cv.cutoff else 0.01 * cv.split * count

    def _n_threads(self, rows: int) -> int:
        worthwhile = int(rows * self._row_cost / _WORTH_A_THREAD)
        return max(1, min(torch.get_num_threads(), rows, worthwhile))

    def microseconds(self, rows: int) -> float:
        """A rough estimate for a call, which is the same in every run."""
        return rows * self._row_cost / self._n_threads(rows)

    def refresh(self) -> None:
        """Let the next call catch up with the bias and with the CVs' anchors."""
        for plan in self._plans:
            plan.is_stale = True

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        inputs, count = np.ascontiguousarray(inputs, np.float64), self._n_threads(len(inputs))
        if not self._plans:  # alone, so that no two threads compile
            self._plans.append(_Plan(self._metad, self._atoms))
            count = 1
        if count == 1:
            return self._plans[0](inputs)
        self._plans += [_Plan(self._metad, self._atoms) for _ in range(len(self._plans), count)]
        shares = zip(self._plans, np.array_split(inputs, count), strict=False)
        own, share = next(shares)
        others = list(itertools.starmap(_pool(os.getpid()).submit, shares))
        try:
            return np.concatenate([own(share), *(other.result() for other in others)])
        finally:
            wait(others)  # after Ctrl-C too, since the next call uses the same plans
