"""A torch potential in LAMMPS, through a `fix external` of its own."""

import ctypes
import runpy
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_int, c_int64, c_void_p
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ttmetad.config.tables import Table
from torch_ttmetad.errors import InputError, RunError, error_context
from torch_ttmetad.io.torchscript import load_script
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
from torch_ttmetad.runtime.evaluator import virial_of
from torch_ttmetad.runtime.processes import Processes
from torch_ttmetad.units import Units

Potential = Callable[[Tensor, Tensor, Tensor], Tensor]
_CALLBACK = ctypes.CFUNCTYPE(None, c_void_p, c_int64, c_int, c_void_p, c_void_p, c_void_p)


def configured_potential(table: Table) -> tuple[Potential, Units]:
    """The potential that a config's [potential] table names."""
    with error_context(table.label):
        units = Units(table.get("energy_unit", None), table.get("length_unit", None))
        if ("file" in table) == ("factory" in table):
            raise InputError("expected one of the keys 'file' and 'factory'")
    if "file" in table:
        return load_script(table.path("file")).eval(), units
    file, _, name = table.text("factory").rpartition(":")
    where = table.where("factory")
    if not (table.folder / file).is_file():
        raise InputError(f"{where}: expected \"FILE.py:function\", found no file '{file or name}'")
    factory = runpy.run_path(str(table.folder / file)).get(name)
    if not callable(factory):
        raise InputError(f"{where}: {file} has no function '{name}'")
    return factory(), units


def _rows(pointer: int, count: int) -> np.ndarray:
    if not count:
        return np.zeros((0, 3))
    first_row = c_void_p.from_address(pointer).value or 0
    return np.ctypeslib.as_array((c_double * 3 * count).from_address(first_row))


class PotentialFix(ExternalFix):
    """Calls `potential(positions, types, box)` with the atoms in the order of their IDs.

    Every rank evaluates the whole system. Unnamed units are LAMMPS's own.
    """

    name = "potential"

    def __init__(
        self,
        api: LammpsApi,
        processes: Processes,
        potential: Potential,
        units: Units,
        device: torch.device,
    ) -> None:
        super().__init__(api, processes)
        self._potential, self._units = potential, units
        self._dtype, self._device = torch.float64, device
        if isinstance(potential, nn.Module):
            owned = [*potential.to(device).parameters(), *potential.buffers()]
            self._dtype = next((t.dtype for t in owned if t.is_floating_point()), torch.float64)
        self._callback = _CALLBACK(self._on_step)
        self._set_energy = api.bind("fix_external_set_energy_global", None, c_char_p, c_double)
        self._set_virial = api.bind("fix_external_set_virial_global", None, c_char_p, c_void_p)

    def connect(self) -> None:
        if (group := self.find_fix().group) != "all":
            raise InputError(f"fix {self.name}: expected the group 'all', found '{group}'")
        own = self.api.unit_style().units
        theirs = self._units.or_else(own)
        self._length, self._energy = own.factor("length", theirs), theirs.factor("energy", own)
        self.register(self._callback, self.api.handle)  # LAMMPS refuses a null context

    def _on_step(self, _: int, step: int, n_local: int, ids: int, x: int, f: int) -> None:
        forces = _rows(f, n_local)
        forces[:] = 0
        if self.error is None:
            try:
                self._apply(step, _rows(x, n_local), forces)
            except BaseException as error:
                self.stop_with(error)

    def _apply(self, step: int, local_positions: np.ndarray, local_forces: np.ndarray) -> None:
        self.check_run_style()
        ids = self.api.local_ids()
        all_ids = ids
        if self.processes.ranks_per_walker > 1:
            all_ids = np.concatenate(self.processes.walker_comm.allgather(ids))
        rows = np.searchsorted(np.sort(all_ids), ids)
        table = np.zeros((len(all_ids), 4))
        table[rows, :3], table[rows, 3] = local_positions, self.api.array("type", c_int)
        self.processes.sum_over_walker(table)

        options: dict[str, Any] = {"dtype": self._dtype, "device": self._device}
        positions = torch.tensor(table[:, :3] * self._length, requires_grad=True, **options)
        box = torch.tensor(self.api.box() * self._length, requires_grad=True, **options)
        types = torch.tensor(table[:, 3], device=self._device).long()
        with torch.enable_grad():
            energy = self._potential(positions, types, box)
            if not isinstance(energy, Tensor) or energy.numel() != 1 or not energy.requires_grad:
                found = list(energy.shape) if isinstance(energy, Tensor) else type(energy).__name__
                raise InputError(
                    f"potential: expected one energy, differentiable in the positions, got {found}"
                )
            energy.sum().backward(inputs=[positions, box])
        forces = torch.zeros_like(positions) if positions.grad is None else -positions.grad
        if not (energy.isfinite().all() and forces.isfinite().all()):
            raise RunError(f"step {step}: the potential is NaN or infinite, so the run was stopped")
        local_forces[:] = forces.cpu().numpy()[rows] * (self._energy * self._length)
        virial = virial_of(positions, forces, box).astype(np.float64) * self._energy
        self._set_energy(self.name.encode(), energy.item() * self._energy)
        self._set_virial(self.name.encode(), virial.ctypes.data)
