"""What our two uses of `fix external`, the bias and a potential, have in common."""

import ctypes
import os
import sys
from collections.abc import Iterable
from ctypes import c_char_p, c_void_p
from typing import Any

import numpy as np

from torch_ttmetad.errors import InputError, describe_error, warn
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.checks.forces import check_order, check_switches
from torch_ttmetad.lammps_interface.fix_list import Fix, FixList
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.run.processes import Processes

RESPA_PROBLEM = "run_style respa never calls fix external during a run; expected run_style verlet"


def fix_line(name: str, group: str = "all") -> str:
    return f"fix {name} {group} external pf/callback 1 1"


class ExternalFix:
    """ctypes drops an exception in a callback, so it is kept, and the run is stopped instead."""

    name = ""
    atom_ids: np.ndarray | None = None  # of the atoms that it pushes; None for all

    def __init__(
        self, api: LammpsApi, processes: Processes, history: CommandHistory | None = None
    ) -> None:
        self.api, self.processes, self.history = api, processes, history or CommandHistory()
        self.fixes = FixList(api, processes, self.history)
        self.error: BaseException | None = None
        self.has_timed_out = False
        self._told: set[str] = set()

    def listed(self) -> Fix:
        for fix in self.fixes:
            if fix.name == self.name and fix.style.startswith("external"):
                return fix
        raise InputError(f"LAMMPS has no such fix; first give it: {fix_line(self.name)}")

    def find_fix(self) -> Fix:
        """Between runs. What is only doubtful now is told at the next set-up."""
        self.fixes.refresh()
        fix = self.listed()
        list(check_order(self.name, self.fixes, self.history, self._shared_atom))
        return fix

    def before_run(self) -> None:
        """Call before a command that may run, since the fixes cannot be listed during it."""
        if self.api.has("fix", self.name) and not self.api.is_running():
            self.fixes.refresh_if_changed()

    def check_setup(self) -> None:
        """At the first call of a run or a minimisation."""
        if self.api.uses_respa():
            raise InputError(RESPA_PROBLEM)
        self.warn_once(check_order(self.name, self.fixes, self.history, self._shared_atom))
        self.warn_once(check_switches(self.name, self.fixes, self.history))

    def _shared_atom(self, *fixes: Fix) -> int:
        ids = self.api.local_ids()
        shared = np.all([self.api.in_group(fix.group_bit) for fix in fixes], axis=0)
        if self.atom_ids is not None:
            shared &= np.isin(ids, self.atom_ids)
        lowest = self.api.from_all_ranks(np.sort(ids[shared])[:1], self.processes)
        return int(min(lowest, default=0))

    def warn_once(self, doubts: Iterable[str], topic: str | None = None) -> None:
        """Give each message once, or one for the whole topic. Call it on every rank."""
        for doubt in doubts:
            if (topic or doubt) not in self._told and self.processes.is_root:
                warn(doubt)
            self._told.add(topic or doubt)

    def register(self, function: Any, context: int) -> None:
        connect = self.api.bind("set_fix_external_callback", None, c_char_p, c_void_p, c_void_p)
        connect(self.name.encode(), function, context)

    def connect(self) -> None:
        """Take over the fix that LAMMPS has just made."""
        raise NotImplementedError

    def stop_with(self, error: BaseException) -> None:
        self.error = error
        messages = self.processes.fail(describe_error(error))
        if self.api.is_embedded:
            # No Python runs after this `run`, and LAMMPS would go on with the script.
            for message in messages:
                print(f"error: {message}", file=sys.stderr, flush=True)
            ctypes.CDLL(None).fflush(None)
            self.processes.gather(None)
            os._exit(1)
        self.end_dynamics()

    def end_dynamics(self) -> None:
        """LAMMPS ends the present run at this step, and skips later ones."""
        self.has_timed_out = True
        self.api.force_timeout()

    def raise_if_failed(self) -> None:
        if self.error is not None:
            raise self.error
