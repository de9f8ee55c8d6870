"""The ladder of temperatures in LAMMPS.

Tallying the energy makes a step dearer, so it is done only every few steps. A rung is drawn there
from p_j(U), and the compiled callback scales LAMMPS's forces by it until the next draw.
"""

import math
from dataclasses import replace

import numpy as np

from torch_ttmetad.config.system import SystemAtoms
from torch_ttmetad.errors import RunError
from torch_ttmetad.forces.sample import Sample
from torch_ttmetad.kernels.native import address, fill
from torch_ttmetad.ladder import Ladder
from torch_ttmetad.lammps_interface.checks.forces import BAROSTATS
from torch_ttmetad.lammps_interface.checks.scaling import (
    doubts_of_cutoff,
    doubts_of_scaling,
    scaled_fixes,
)
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
from torch_ttmetad.lammps_interface.fixes.compiled_heating import HEATING
from torch_ttmetad.run.heat_log import HeatLog
from torch_ttmetad.run.run import Run

_LONGEST_STAY = 25  # steps between two draws
_ENERGY, _VIRIAL = "ttmetad_energy", "ttmetad_virial"
_FORCE_FIELD = "pair bond angle dihedral improper kspace"


class Heating:
    """Every rank of a walker makes the same calls, and draws the same rungs."""

    def __init__(self, fix: ExternalFix, run: Run, ladder: Ladder) -> None:
        self._fix, self._api, self._run, self._ladder = fix, fix.api, run, ladder
        # Rows and hills need the energy too.
        shared = math.gcd(run.settings.pace, run.settings.stride)
        self._interval = max(n for n in range(1, _LONGEST_STAY + 1) if shared % n == 0)
        self.has_barostat, self._virial = False, np.zeros(6)
        self.records = np.zeros(1, HEATING)
        self._record, self._names = self.records[0], np.array([b"f", _ENERGY.encode()], "S32")
        fill(self.records, interval=self._interval, walker=fix.processes.walker, drawn_at=-1)
        fill(self.records, kT=ladder.kT, scale=1.0, virials=self._virial)
        fill(self.records, forces_name=self._names, energy_name=self._names[1:])
        for name in ("extract_atom", "extract_compute", "extract_fix", "free"):
            self._record[name] = self._api.function_address(name)

    def connect(self) -> None:
        """Printing a compute, to nowhere, is what makes LAMMPS tally it at those steps."""
        api = self._api
        if not api.has("compute", _ENERGY):
            api.command(f"compute {_ENERGY} all pe {_FORCE_FIELD}".encode())
            api.command(f"compute {_VIRIAL} all pressure NULL {_FORCE_FIELD}".encode())
        api.command(f'fix {_ENERGY} all print {self._interval} "$(c_{_ENERGY})" screen no'.encode())

    def before_dynamics(self) -> None:
        api, fix = self._api, self._fix
        self._scaled = scaled_fixes(fix.name, api, fix.fixes, fix.history)
        fix.warn_once(doubts_of_scaling(self._scaled, fix.fixes, fix.history))
        fix.warn_once(doubts_of_cutoff(api, fix.history))
        self.has_barostat = bool(fix.fixes.of_family(BAROSTATS))
        self._fix_names = np.array([each.name.encode() for each in self._scaled], "S256")
        self._places = address(self._fix_names) + self._fix_names.itemsize * np.arange(
            len(self._scaled)
        )
        fill(self.records, n_fixes=len(self._scaled), fix_names=self._places)
        self._virial[:] = 0
        if self._record["drawn_at"] >= 0:
            return
        ids = np.sort(api.from_all_ranks(api.local_ids(), fix.processes))
        system = SystemAtoms(ids, api.by_id(ids, api.local_masses(), fix.processes))
        is_reduced = not api.unit_style().units.is_physical("length")
        log = HeatLog(replace(system, is_reduced=is_reduced, bonds=api.bonds()), self._snapshot)
        self._run.prepare_ladder(api.setting("dimension") * len(ids), self.has_barostat, log)

    def _snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        api, processes = self._api, self._fix.processes
        order = np.argsort(api.from_all_ranks(api.local_ids(), processes))
        return api.from_all_ranks(api.vectors("x"), processes)[order][None], api.box()[None]

    def measure(self, step: int, is_setup: bool, sample: Sample) -> Sample:
        """Add the potential energy, as last tallied, and the scale that led to this step."""
        api, record = self._api, self._record
        if is_setup or step % self._interval == 0:
            energy = api.compute_scalar(_ENERGY)
            for fix in self._scaled:
                energy += api.fix_scalar(fix.name)
            if not math.isfinite(energy):
                raise RunError(f"step {step}: the energy is NaN or infinite; lower max_temperature")
            record["potential"] = energy
        if self.has_barostat:
            self._virial[:] = api.compute_numbers(_VIRIAL)[:6]
            self._virial *= api.thermo(b"vol") / api.number("nktv2p")
            if any(fix.name == "potential" for fix in self._scaled):
                self._virial += self._fix.history.potential_virial
        return sample._replace(
            potential=self.records["potential"].copy(), scale=self.records["scale"]
        )

    def switch_on(self) -> None:
        """Give the compiled callback the ladder as it is now."""
        ladder, record = self._ladder, self._record
        self._table = table = np.zeros((3, len(ladder.scales)))
        table[0], table[1] = ladder.scales.tolist(), ladder.log_weights.tolist()
        fill(self.records, scales=table[0], log_weights=table[1], chances=table[2])
        record["n_rungs"], record["reference"] = table.shape[1], ladder.surveyed[0].item()
        record["changes"], record["is_on"] = self._run.output.changes[0], True

    def switch_off(self) -> None:
        self._record["is_on"] = False
