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
from torch_ttmetad.lammps_interface.c_api import LammpsApi, rows_at
from torch_ttmetad.lammps_interface.checks.forces import BAROSTATS
from torch_ttmetad.lammps_interface.checks.potential import PotentialCheck
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
from torch_ttmetad.lammps_interface.history import CommandHistory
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
        history: CommandHistory | None = None,
    ) -> None:
        super().__init__(api, processes, history)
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
        self._check: PotentialCheck | None = None
        self.register(self._callback, self.api.handle)  # LAMMPS refuses a null context

    def _on_step(self, _: int, step: int, n_local: int, ids: int, x: int, f: int) -> None:
        forces = rows_at(f, n_local)
        forces[:] = 0
        if self.error is None:
            try:
                self._apply(step, rows_at(x, n_local), forces)
            except BaseException as error:
                self.stop_with(error)

    def _apply(self, step: int, local_positions: np.ndarray, local_forces: np.ndarray) -> None:
        api = self.api
        ids = api.local_ids()
        all_ids = api.from_all_ranks(ids, self.processes)
        rows = np.searchsorted(np.sort(all_ids), ids)
        table = np.zeros((len(all_ids), 4))
        table[rows, :3], table[rows, 3] = local_positions, api.local_types()
        self.processes.sum_over_walker(table)
        points, lattice = table[:, :3] * self._length, api.box() * self._length
        types = torch.tensor(table[:, 3], device=self._device).long()

        is_setup = not api.is_running() or api.thermo(b"elapsed") == 0
        if is_setup:
            self.check_setup()
        if len(points) and (is_setup or self._check is None):
            self._check_gradients(points, types, lattice)
        if self._check is not None:
            self.warn_once(self._check.watch_wrapping(points, lattice, is_setup))
        energy, positions, box = self._evaluate(points, types, lattice)
        forces = torch.zeros_like(positions) if positions.grad is None else -positions.grad
        if not (energy.isfinite().all() and forces.isfinite().all()):
            raise RunError(f"step {step}: the potential is NaN or infinite, so the run was stopped")
        local_forces[:] = forces.cpu().numpy()[rows] * (self._energy * self._length)
        virial = virial_of(positions, forces, box).astype(np.float64) * self._energy
        self._set_energy(self.name.encode(), energy.item() * self._energy)
        self._set_virial(self.name.encode(), virial.ctypes.data)

    def _evaluate(
        self, points: np.ndarray, types: Tensor, lattice: np.ndarray, backward: bool = True
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The energy, and the positions and the box, which hold its gradients."""
        options: dict[str, Any] = {"dtype": self._dtype, "device": self._device}
        positions = torch.tensor(points, requires_grad=True, **options)
        box = torch.tensor(lattice, requires_grad=True, **options)
        with torch.enable_grad():
            energy = self._potential(positions, types, box)
            if not isinstance(energy, Tensor) or energy.numel() != 1 or not energy.requires_grad:
                found = list(energy.shape) if isinstance(energy, Tensor) else type(energy).__name__
                raise InputError(
                    f"potential: expected one energy, differentiable in the positions, got {found}"
                )
            if backward:
                energy.sum().backward(inputs=[positions, box])
        return energy, positions, box

    def _check_gradients(self, points: np.ndarray, types: Tensor, lattice: np.ndarray) -> None:
        if self._check is None:
            self._check = PotentialCheck(
                lambda moved, box, backward: self._evaluate(moved, types, box, backward),
                points,
                lattice,
                self._length,
            )
        barostats = self.fixes.of_family(BAROSTATS)
        self.warn_once(self._check.findings(str(barostats[0]) if barostats else None))
