"""The ladder of temperatures in LAMMPS.

Tallying the energy makes a step dearer, so it is done only every few steps. A rung is drawn there
from p_j(U), and the compiled callback scales LAMMPS's forces by it until the next draw.
"""

import hashlib
import math
from dataclasses import replace

import numpy as np

from torch_ttmetad.config.system import SystemAtoms
from torch_ttmetad.errors import RunError
from torch_ttmetad.forces.sample import Sample
from torch_ttmetad.ladder import Ladder
from torch_ttmetad.lammps_interface.checks.forces import BAROSTATS
from torch_ttmetad.lammps_interface.checks.scaling import doubts_of_scaling, scaled_fixes
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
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
        self._potential = np.zeros(1)
        self.scale = self._scale_before = 1.0
        self._drawn_at: int | None = None
        self._has_barostat = False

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
        self._has_barostat = bool(fix.fixes.of_family(BAROSTATS))
        if self._drawn_at is not None:
            return
        ids = np.sort(api.from_all_ranks(api.local_ids(), fix.processes))
        system = SystemAtoms(ids, api.by_id(ids, api.local_masses(), fix.processes))
        is_reduced = not api.unit_style().units.is_physical("length")
        log = HeatLog(replace(system, is_reduced=is_reduced, bonds=api.bonds()), self._snapshot)
        self._run.prepare_ladder(api.setting("dimension") * len(ids), self._has_barostat, log)

    def _snapshot(self) -> tuple[np.ndarray, np.ndarray]:
        api, processes = self._api, self._fix.processes
        order = np.argsort(api.from_all_ranks(api.local_ids(), processes))
        return api.from_all_ranks(api.vectors("x"), processes)[order][None], api.box()[None]

    def next_turn(self, step: int) -> int:
        """A barostat needs the scaled virial at every step."""
        return step + (1 if self._has_barostat else self._interval - step % self._interval)

    def measure(self, step: int, is_setup: bool, sample: Sample) -> Sample:
        """Add the potential energy, as last tallied, and the scale that led to this step."""
        if is_setup or step % self._interval == 0:
            energy = self._api.compute_scalar(_ENERGY)
            energy += sum(self._api.fix_scalar(fix.name) for fix in self._scaled)
            if not math.isfinite(energy):
                raise RunError(f"step {step}: the energy is NaN or infinite; lower max_temperature")
            self._potential = np.array([energy])
        return sample._replace(potential=self._potential, scale=np.array([self.scale]))

    def scale_at(self, step: int) -> float:
        """Draw a rung if that is due, and return the factor for this step's forces.

        Those serve the half kicks before and after the step, so at a draw they take the mean.
        """
        if self._drawn_at is None or (step % self._interval == 0 and step != self._drawn_at):
            _, shares, scales = self._ladder.mixture(self._potential)
            chance = _uniform(step, self._fix.processes.walker)
            rung = min(int(np.searchsorted(shares[0].cumsum(), chance)), len(scales) - 1)
            self._scale_before = scales[rung] if self._drawn_at is None else self.scale
            self.scale, self._drawn_at = float(scales[rung]), step
        return (self._scale_before + self.scale) / 2 if step == self._drawn_at else self.scale

    def virial(self) -> np.ndarray:
        """The potential's (xx, yy, zz, xy, xz, yz), or zeros where no barostat needs it."""
        if not self._has_barostat:
            return np.zeros(6)
        api = self._api
        virial = (
            np.array(api.compute_numbers(_VIRIAL)[:6]) * api.thermo(b"vol") / api.number("nktv2p")
        )
        if any(fix.name == "potential" for fix in self._scaled):
            virial += self._fix.history.potential_virial
        return virial


def _uniform(step: int, walker: int) -> float:
    """A random number that needs no state, so that ranks and resumed runs agree on it."""
    digest = hashlib.blake2b(f"{step} {walker}".encode(), digest_size=8).digest()
    return int.from_bytes(digest) / 2**64
