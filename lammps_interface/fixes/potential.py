"""A torch potential or an ASE calculator in LAMMPS, through a `fix external` of its own."""

import ctypes
from ctypes import c_char_p, c_double, c_int, c_int64, c_void_p

import numpy as np

from torch_ttmetad.chemistry.masses import check_masses
from torch_ttmetad.errors import InputError, RunError
from torch_ttmetad.forces.evaluator import VOIGT
from torch_ttmetad.lammps_interface.box import BOX_GLOBALS, fill_box
from torch_ttmetad.lammps_interface.c_api import LammpsApi, rows_at
from torch_ttmetad.lammps_interface.checks.forces import BAROSTATS
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.potentials.base import Potential, Snapshot
from torch_ttmetad.lammps_interface.potentials.gradient_check import PotentialCheck
from torch_ttmetad.lammps_interface.potentials.user_code import PotentialFailure
from torch_ttmetad.run.processes import Processes

_CALLBACK = ctypes.CFUNCTYPE(None, c_void_p, c_int64, c_int, c_void_p, c_void_p, c_void_p)


class PotentialFix(ExternalFix):
    """Every MPI rank evaluates the whole system, and keeps the forces on its own atoms."""

    name = "potential"

    def __init__(
        self,
        api: LammpsApi,
        processes: Processes,
        potential: Potential,
        history: CommandHistory | None = None,
    ) -> None:
        super().__init__(api, processes, history)
        self._potential = potential
        self._callback = _CALLBACK(self._on_step)
        self._set_energy = api.bind("fix_external_set_energy_global", None, c_char_p, c_double)
        self._set_virial = api.bind("fix_external_set_virial_global", None, c_char_p, c_void_p)

    def check_fit(self) -> None:
        """Whether the potential's units and elements suit this LAMMPS, which must have a box."""
        own, elements = self.api.unit_style().units, self._potential.elements
        theirs = self._potential.units.or_else(own)
        if elements is not None:
            if theirs.is_physical("energy") and not own.is_physical("energy"):
                raise InputError(
                    "potential: an ASE calculator works in eV and angstrom, so expected units "
                    'metal or real, found lj; or set energy_unit and length_unit to "reduced"'
                )
            if len(elements) != (count := self.api.setting("ntypes")):
                raise InputError(
                    f"potential: elements: expected {count}, one for each of LAMMPS's atom types "
                    f"in their order, found {len(elements)}: {', '.join(elements)}"
                )
        self._length, self._energy = own.factor("length", theirs), theirs.factor("energy", own)

    def connect(self) -> None:
        if (group := self.find_fix().group) != "all":
            raise InputError(f"fix {self.name}: expected the group 'all', found '{group}'")
        self.check_fit()
        self._check: PotentialCheck | None = None
        self.register(self._callback, self.api.handle)  # LAMMPS refuses a null context

    def _on_step(self, _: int, step: int, n_local: int, ids: int, x: int, f: int) -> None:
        forces = rows_at(f, n_local)
        forces[:] = 0
        if self.error is None:
            try:
                self._apply(step, rows_at(x, n_local), forces)
            except PotentialFailure as failure:
                error = RunError(f"step {step}: the potential raised {failure}")
                error.__cause__ = failure.__cause__
                self.stop_with(error)
            except BaseException as error:
                self.stop_with(error)

    def _apply(self, step: int, local_positions: np.ndarray, local_forces: np.ndarray) -> None:
        snapshot, rows = self._gather(local_positions)
        is_setup = not self.api.is_running() or self.api.thermo(b"elapsed") == 0
        if is_setup:
            self.check_setup()
        energy, virial = 0.0, np.zeros(6)
        if len(snapshot.positions):
            if is_setup or self._check is None:
                self._check = self._check_potential(snapshot)
            positions = snapshot.positions
            self.warn_once(self._check.watch_wrapping(positions, snapshot.box, is_setup))
            found = self._potential.evaluate(snapshot)
            energy = found.energy * self._energy
            virial = found.virial(positions)[VOIGT] * self._energy
            # A force that is not finite shows in the virial.
            if not np.isfinite(energy + virial.sum()):
                raise RunError(
                    f"step {step}: the potential is NaN or infinite, so the run was stopped"
                )
            if found.forces is not None:
                local_forces[:] = found.forces[rows] * (self._energy * self._length)
        self.history.potential_virial = virial[:6]
        self._set_energy(self.name.encode(), energy)
        self._set_virial(self.name.encode(), virial.ctypes.data)

    def _gather(self, local_positions: np.ndarray) -> tuple[Snapshot, np.ndarray]:
        """The system in the potential's units, and the rows that this rank's atoms have in it."""
        api = self.api
        ids = api.local_ids()
        all_ids = api.from_all_ranks(ids, self.processes)
        rows = np.searchsorted(np.sort(all_ids), ids)
        table = np.zeros((len(all_ids), 5))
        table[rows, :3], table[rows, 3] = local_positions, api.local_types()
        if (charges := api.array("q", c_double)) is not None:
            table[rows, 4] = charges
        self.processes.sum_over_walker(table)
        low, high, xy, xz, yz = (
            ctypes.cast(api.global_address(name), ctypes.POINTER(c_double)) for name in BOX_GLOBALS
        )
        cell = np.zeros(9)
        fill_box(cell, low, high, xy, xz, yz, (1, 1, 1))
        snapshot = Snapshot(
            positions=table[:, :3] * self._length,
            types=table[:, 3].astype(np.int64),
            cell=cell.reshape(3, 3) * self._length,
            origin=np.array(low[:3]) * self._length,
            periodic=np.array(api.periodicity()),
            charges=table[:, 4] if table[:, 4].any() else None,
        )
        return snapshot, rows

    def _check_potential(self, snapshot: Snapshot) -> PotentialCheck:
        """Elements and charges at every set-up; gradients, which are dear, at the first alone."""
        api, elements = self.api, self._potential.elements
        if elements is not None and api.unit_style().units.is_physical("length"):
            local = np.unique(np.column_stack([api.local_types(), api.local_masses()]), axis=0)
            types, masses = np.unique(api.from_all_ranks(local, self.processes), axis=0).T
            self.warn_once(check_masses(elements, types, masses, self._potential.element_masses))
        self.warn_once(self._potential.charge_doubts(snapshot))
        check = self._check or PotentialCheck(self._potential, snapshot, self._length)
        barostats = self.fixes.of_family(BAROSTATS)
        self.warn_once(check.findings(str(barostats[0]) if barostats else None))
        return check
