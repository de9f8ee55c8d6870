"""All checks of a bias in LAMMPS, and when each is due."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from torch_ttmetad.checks.structure import check_bonded
from torch_ttmetad.errors import InputError
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.lammps_interface.c_api import LammpsApi
from torch_ttmetad.lammps_interface.checks.identity import AtomIdentity
from torch_ttmetad.lammps_interface.checks.motion import MotionWatch
from torch_ttmetad.lammps_interface.checks.temperature import TemperatureWatch
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix
from torch_ttmetad.lammps_interface.system import system_atoms
from torch_ttmetad.run.run import Run

_FEWEST_STEPS = 5  # between two looks at the atoms
_TURNS = 64  # while the run doubles in length, at least


def absent_atom(whose: str, atom: int, api: LammpsApi) -> str:
    return f"{whose}: atom {atom} is not in the system, which has {api.atom_count()} atoms"


class BiasChecks:
    """Every rank of a walker makes the same calls."""

    def __init__(self, fix: ExternalFix, run: Run, evaluator: Evaluator) -> None:
        metad = run.metad
        api, processes = fix.api, fix.processes
        self._fix, self._api, self._processes = fix, api, processes
        self._metad, self._evaluator, self._source = metad, evaluator, run.source
        self._ids = evaluator.atoms + 1
        self._identity = AtomIdentity(
            api, processes, self._ids, lambda atom: f"{self._whose(atom)}: atom {atom}"
        )
        self._motion = MotionWatch(api, processes, metad, evaluator)
        origin = "the bias's kT" if run.source.config is None else "the config"
        self._temperature = TemperatureWatch(
            api, processes, fix.fixes, fix.history, metad.kT, origin
        )
        self._has_compared = False
        self._is_first_run = True
        self._fix_state: object = None
        self._steps = self._first_look = self._next_look = 0

    def connect(self) -> None:
        self._temperature.connect()
        self._has_compared &= self._steps > 0  # the script may have made another system

    def _whose(self, atom: int) -> str:
        users = [cv.name for cv in self._metad.all_cvs if atom - 1 in cv.atom_indices]
        return f"CV '{users[0]}': atoms" if users else "the bias"

    def check_presence(self) -> None:
        """Our atoms exist, and are in the fix's group."""
        own = self._fix.listed()
        status = self._api.by_id(self._ids, 1 + self._api.in_group(own.group_bit), self._processes)
        for k in np.flatnonzero(status != 2):
            atom = int(self._ids[k])
            if status[k] == 0:
                raise InputError(absent_atom(self._whose(atom), atom, self._api))
            raise InputError(
                f"{self._whose(atom)}: atom {atom} is not in the group '{own.group}' of fix "
                f"{own.name}, so it would feel no bias; use the group 'all'"
            )

    def at_setup(self, last_seen: np.ndarray) -> None:
        """Before a run or a minimisation. `last_seen` is where our atoms were before."""
        now = self._evaluator.positions
        self._fix.warn_once(self._identity.check_places(last_seen, now, has_run=self._steps > 0))
        if not self._has_compared:
            self._has_compared = True
            self._check_structures()

    def _check_structures(self) -> None:
        api, processes = self._api, self._processes
        bonds = api.bonds()
        with _speaking(processes.is_root):
            self._source.check_structure(lambda: replace(system_atoms(api, processes), bonds=bonds))
            check_bonded(self._metad.all_cvs, bonds)

    def before_dynamics(self, step: int) -> None:
        with _speaking(self._processes.is_leader):
            doubts = list(self._temperature.check_thermostats())
        self._fix.warn_once(doubts)
        self._is_first_run = self._steps == 0
        state = (self._fix.history.revision, self._api.fix_names())
        if state != self._fix_state:
            self._fix_state, self._first_look = state, self._steps
            self._motion.restart()
            self._look()
        self.in_dynamics(step, 0)

    def in_dynamics(self, step: int, steps_taken: int) -> None:
        """At any step, with the number taken since the last call. Does ever less as they add up."""
        self._steps += steps_taken
        if self._steps >= self._next_look:
            self._look()
        if self._temperature.is_due(step):
            with _speaking(self._processes.is_leader):
                self._temperature.sample(step)

    def quiet_steps(self) -> int:
        """For which `in_dynamics` need not be called."""
        return (self._steps - self._first_look) // _TURNS

    def _look(self) -> None:
        self._next_look = self._steps + max(_FEWEST_STEPS, self._steps - self._first_look)
        self._fix.warn_once(self._identity.check_types(), topic="types")
        by_velocity = not self._fix.fixes.of_family(("tfmc", "gcmc"))
        self._fix.warn_once(self._motion.sample(self._steps, by_velocity), topic="motion")
        with _speaking(self._processes.is_leader):
            self._temperature.check_unseen_chains(self._is_first_run)


def _speaking(speaks: bool) -> AbstractContextManager[object]:
    """All ranks come to the same warnings, and one gives them."""
    return nullcontext() if speaks else warnings.catch_warnings(action="ignore")
