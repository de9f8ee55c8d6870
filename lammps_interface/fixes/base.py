"""What our two uses of `fix external`, the bias and a torch potential, have in common."""

import ctypes
import os
import sys
from ctypes import c_char_p, c_void_p
from typing import Any

from torch_ttmetad.errors import InputError, describe_error
from torch_ttmetad.lammps_interface.c_api import Fix, LammpsApi
from torch_ttmetad.runtime.processes import Processes

CONSTRAINTS = ("shake", "rattle", "rigid")
RESPA_PROBLEM = "run_style respa never calls fix external during a run; expected run_style verlet"


def fix_line(name: str) -> str:
    return f"fix {name} all external pf/callback 1 1"


def order_problem(name: str, other: str, style: str) -> str:
    return (
        f"fix {name} comes after fix {other} ({style}), whose constraints would miss its forces; "
        f"move the line above fix {style}"
    )


class ExternalFix:
    """ctypes drops an exception in a callback, so it is kept, and the run is stopped instead."""

    name = ""

    def __init__(self, api: LammpsApi, processes: Processes) -> None:
        self.api, self.processes = api, processes
        self.error: BaseException | None = None

    def find_fix(self) -> Fix:
        fixes = self.api.fixes(self.processes)
        for k, fix in enumerate(fixes):
            if fix.name == self.name and fix.style.startswith("external"):
                for earlier in fixes[:k]:
                    if earlier.style.startswith(CONSTRAINTS):
                        raise InputError(order_problem(self.name, earlier.name, earlier.style))
                return fix
        raise InputError(f"LAMMPS has no such fix; first give it: {fix_line(self.name)}")

    def register(self, function: Any, context: int) -> None:
        connect = self.api.bind("set_fix_external_callback", None, c_char_p, c_void_p, c_void_p)
        connect(self.name.encode(), function, context)

    def connect(self) -> None:
        """Take over the fix that LAMMPS has just made."""
        raise NotImplementedError

    def check_run_style(self) -> None:
        if self.api.uses_respa():
            raise InputError(RESPA_PROBLEM)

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
        self.api.force_timeout()

    def raise_if_failed(self) -> None:
        if self.error is not None:
            raise self.error
