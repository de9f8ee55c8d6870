"""The bias in LAMMPS: the Python side of the callback, which runs when something is due."""

import contextlib
import ctypes
import math
import os
from collections.abc import Callable, Iterator
from ctypes import c_char_p, c_int

import numpy as np
import torch

from torch_ttmetad.cvs.cell import CellCV
from torch_ttmetad.cvs.neighbours import NeighbourCV
from torch_ttmetad.errors import InputError, RunError
from torch_ttmetad.exporting.read import ExportedBias
from torch_ttmetad.forces.evaluator import Evaluator
from torch_ttmetad.io.files import sync_path
from torch_ttmetad.kernels.cvs.team import Team
from torch_ttmetad.kernels.native import address
from torch_ttmetad.lammps_interface.box import BOX_GLOBALS
from torch_ttmetad.lammps_interface.c_api import DYNAMICS, LammpsApi
from torch_ttmetad.lammps_interface.fixes.base import ExternalFix, fix_line
from torch_ttmetad.lammps_interface.fixes.bias_checks import BiasChecks
from torch_ttmetad.lammps_interface.fixes.compiled_recording import CompiledRecording
from torch_ttmetad.lammps_interface.fixes.compiled_step import (
    CONTEXT,
    SIEVE_SIZE,
    compiled_callback,
)
from torch_ttmetad.lammps_interface.fixes.heating import Heating
from torch_ttmetad.lammps_interface.history import CommandHistory
from torch_ttmetad.lammps_interface.system import system_atoms
from torch_ttmetad.metadynamics import TTMetadynamics
from torch_ttmetad.run.progress import Progress
from torch_ttmetad.run.run import Run

_NO_STEP = -2


def _bias_for(api: LammpsApi, run: Run) -> TTMetadynamics:
    source, units = run.source, api.unit_style().units
    if source.metad is not None and (named := source.metad.units.or_else(units)) != units:
        raise InputError(
            f"units: LAMMPS counts in {units.energy} and {units.length}, but the bias in "
            f"{named.energy} and {named.length}; start_from converts a saved run"
        )
    source.units, boltzmann = units, api.number("boltz")
    if source.config is not None and source.config.needs_system:
        return source.build(0, lambda: system_atoms(api, run.processes), boltzmann)
    # The atoms need not exist yet.
    return source.build(0, lambda: lambda ids: api.masses(ids, run.processes), boltzmann)


def _periodicity(api: LammpsApi, metad: TTMetadynamics) -> list[bool]:
    """The directions in which the CVs' box is periodic. A plane's volume needs its thickness."""
    periodic = api.periodicity()
    thick = [cv for cv in metad.all_cvs if isinstance(cv, CellCV) and 2 in cv.rows]
    if api.setting("dimension") == 3 or not thick:
        return periodic
    for cv in metad.all_cvs:
        if isinstance(cv, NeighbourCV) and cv.cutoff:
            raise InputError(
                f"dimension 2: CV '{thick[0].name}' takes z as periodic, where '{cv.name}' would "
                "count images; use cell_edge CVs of a and b for the area"
            )
    return [*periodic[:2], True]


class BiasFix(ExternalFix):
    """Opens `run` on this LAMMPS. With `exported`, that file is the bias."""

    name = "ttmetad"

    def __init__(
        self,
        api: LammpsApi,
        run: Run,
        history: CommandHistory,
        show_progress: bool = True,
        exported: ExportedBias | None = None,
        device: torch.device | None = None,
    ) -> None:
        super().__init__(api, run.processes, history)
        metad = _bias_for(api, run).to(device)
        run.open(
            metad,
            external_bias=exported.digest if exported else None,
            periodic=_periodicity(api, metad),
            time_unit=api.unit_style().time_unit,
        )
        # With atom IDs that have gaps, the count says nothing; absent atoms are found at set-up.
        whole_system = any(cv.uses_all_atoms for cv in metad.all_cvs)
        evaluator = Evaluator(
            metad,
            api.atom_count() if whole_system else None,
            external=exported.driver(metad) if exported else None,
            external_atoms=exported.atoms if exported else (),
        )
        self.run, self._evaluator = run, evaluator
        self.restart_step: int | None = None  # of the restart file, where a script has read one
        self._style = api.unit_style()
        self._ids = self.atom_ids = evaluator.atoms + 1
        self._checks = BiasChecks(self, run, evaluator)
        self._heating = None if metad.ladder is None else Heating(self, run, metad.ladder)
        self._checked_step = 0
        self._is_recording, self._is_settled = True, False
        exists = api.by_id(self._ids, 1, self.processes)[:, None] > 0
        found = api.by_id(self._ids, api.vectors("x"), self.processes)
        self._last_seen = np.where(exists, found, np.nan)
        evaluator.positions[:] = self._last_seen
        self._places = np.full(len(self._ids), -1)
        self._sieve = np.bincount(self._ids % SIEVE_SIZE, minlength=SIEVE_SIZE).astype(np.int32)
        self._values = evaluator.values[None]
        self._last_values: np.ndarray | None = None
        self._team = Team()
        if ranks := self.processes.compiled_ranks():
            self._team.join(ranks, evaluator.positions.size)
            evaluator.share_pair_sums(ranks)
        self._sums_in_python = self.processes.ranks_per_walker > 1 and not ranks
        # Inside the lmp program nothing tells us that a run has ended, to hand its hills in.
        is_alone = self.processes.walkers == 1 and not api.is_embedded
        hills = evaluator.compiled_hills() if is_alone and metad.ladder is None else None
        self._recording = CompiledRecording(run, evaluator.values, hills, self._heating)
        run.deposit_alone = hills.deposit if hills else None
        run.before_change = self._before_change
        self._periodic = np.array(run.settings.periodic, np.int32)
        self._name = ctypes.create_string_buffer(self.name.encode())
        self._python = ctypes.CFUNCTYPE(None, ctypes.c_int64)(self._on_event)
        self._contexts = np.zeros(1, CONTEXT)
        self._context = self._contexts[0]
        self._context["last_step"] = _NO_STEP
        self._context["heating"] = 0 if self._heating is None else address(self._heating.records)
        if show_progress and self.processes.is_root:
            self.run.progress = Progress(
                run.metad, self._style.time_unit, lambda: api.thermo(b"cpuremain")
            )

    def connect(self) -> None:
        api, evaluator = self.api, self._evaluator
        if api.unit_style() != self._style:
            raise InputError("units: the script changed them after the bias had begun")
        if self._heating is not None:
            self._heating.connect()
        self.find_fix()
        self._checks.connect()
        self._leave_dynamics()
        fields = {
            "plan": address(evaluator.plan),
            "kernel": 0 if self._sums_in_python else evaluator.kernel_address,
            "team": self._team.address,
            "python": ctypes.cast(self._python, ctypes.c_void_p).value,
            "wanted_ids": address(self._ids),
            "places": address(self._places),
            "sieve": address(self._sieve),
            "last_seen": address(self._last_seen),
            "lammps": api.handle,
            "fix_name": ctypes.addressof(self._name),
            "is_running": api.function_address("is_running"),
            "set_energy": api.function_address("fix_external_set_energy_global"),
            "set_virial": api.function_address("fix_external_set_virial_global"),
            "set_vector": api.function_address("fix_external_set_vector"),
            "periodicity": address(self._periodic),
            "has_wide_ids": api.setting("tagint") == 8,
        }
        for name in BOX_GLOBALS:
            fields[name] = api.global_address(name)
        for name, value in fields.items():
            self._context[name] = value
        self._timestep = ctypes.c_double.from_address(api.global_address("dt"))
        set_length = api.bind("fix_external_set_vector_length", None, c_char_p, c_int)
        set_length(self._name, len(evaluator.values) + 1 + (self._heating is not None))
        self.register(compiled_callback().address, address(self._contexts))

    @contextlib.contextmanager
    def without_recording(self) -> Iterator[None]:
        """For commands such as `rerun`: the bias acts, but gets no hills and writes no rows."""
        self._leave_dynamics()
        self._is_recording = False
        try:
            yield
        finally:
            self._is_recording = True

    def catch_up(self) -> None:
        """With the steps that the compiled code took alone, and their hills."""
        self._recording.hand_back()
        if self._context["last_step"] != _NO_STEP and self.run.clock is not None:
            self.run.clock.step = int(self._context["last_step"])

    def _before_change(self) -> None:
        self._recording.hand_back()
        self._context["next_event"] = 0  # the kernel must hear of it at the next step

    def _leave_dynamics(self) -> None:
        if self._heating is not None:
            self._heating.switch_off()  # it heats only the dynamics that is recorded
        if self._context["last_step"] != _NO_STEP:
            self.catch_up()
            self._last_values = self._values.copy()
            self._context["last_step"] = _NO_STEP

    def _on_event(self, _: int) -> None:
        try:
            with self.run.findings:
                self._handle(int(self._context["step"]))
        except BaseException as error:
            self._context["is_disabled"] = self._context["is_handled"] = 1
            self.stop_with(error)
        self._context["is_handled"] = 1

    def _handle(self, step: int) -> None:
        context, run, evaluator = self._context, self.run, self._evaluator
        self.catch_up()
        if context["recording"]:
            self._recording.raise_if_unwritten()
        activity = self.api.is_running() if self._is_recording else 0
        if activity != DYNAMICS:
            self._leave_dynamics()
        steps_into_run = self.api.thermo(b"elapsed") if activity else None
        if self._collect_positions() != len(self._ids) or steps_into_run == 0:
            self._checks.check_presence()
        if not steps_into_run:  # a script may have changed the boundaries
            self._periodic[:] = _periodicity(self.api, run.metad)
            evaluator.box[:] = self.api.box(self._periodic.tolist())
        if steps_into_run == 0:
            self.check_setup()
            self._checks.at_setup(self._last_seen)
        self._evaluate(step)
        read = self.restart_step
        # A resumed run waits for a step that surely is the one meant.
        if not (self._is_settled or run.is_closed) and (
            activity or read is not None or not run.resumes
        ):
            self._is_settled = True
            run.settle(step if read is None else read, self._values, read is not None)
            if run.resumes or self.processes.walkers > 1:
                evaluator.refresh()
                self._evaluate(step)
        if activity != DYNAMICS:
            return
        timestep = self._timestep.value * self._style.time_scale
        sample, heating = evaluator.sample(), None if run.is_closed else self._heating
        if heating is not None:
            if steps_into_run == 0:
                heating.before_dynamics()
            sample = heating.measure(step, steps_into_run == 0, sample)
        if steps_into_run == 0:
            self._checks.before_dynamics(step)
            self._checked_step = step
            run.begin(step, timestep, sample)
        elif step != context["last_step"]:  # Monte Carlo fixes ask several times a step
            if step != context["last_step"] + 1:
                self._rejoin(step, timestep, steps_into_run)
            if step >= context["next_event"] and (step >= run.next_event or heating is None):
                steps = max(0, step - self._checked_step)
                self._checks.in_dynamics(step, steps)
                evaluator.count_unseen_steps(steps if context["recording"] else 0)
                self._checked_step = step
            if run.advance(step, timestep, sample):
                # LAMMPS gets the bias that the next run, or a resumed one, would start with.
                self._evaluate(step)
            if run.must_stop:
                self.end_dynamics()
        context["last_step"] = step
        context["recording"], context["next_event"] = self._next_turn()
        if heating is not None:
            heating.switch_on()
            if heating.has_barostat:  # which needs the virial at every step
                context["recording"], context["next_event"] = 0, step + 1

    def _next_turn(self) -> tuple[int, int]:
        """What the compiled code may record until then, and the step."""
        run, quiet = self.run, self._checked_step + self._checks.quiet_steps()
        may_wait = self._context["kernel"] and quiet > run.next_event
        turn = self._recording.take_over(self._timestep) if may_wait else None
        if turn is None:
            return 0, run.next_event
        intervals = (run.settings.pace, run.settings.stride)
        return self._recording.address, min(turn, *(quiet + -quiet % each for each in intervals))

    def _rejoin(self, step: int, timestep: float, steps_into_run: float | None) -> None:
        """`run N pre no` has no set-up call, even after the counter has changed."""
        if steps_into_run != 1:
            raise RunError(
                f"fix {self.name} was called at step {step} but not at {step - 1}; "
                f"expected dynamics, with: {fix_line(self.name)}"
            )
        self.run.begin(step - 1, timestep, None)

    def _collect_positions(self) -> int:
        """Returns how many of our atoms there are."""
        found, positions = int(self._context["n_found"]), self._evaluator.positions
        if self._sums_in_python:
            self.processes.sum_over_walker(sums := np.append(positions, found))
            positions[:], found = sums[:-1].reshape(-1, 3), round(sums[-1])
        return found

    def _evaluate(self, step: int) -> None:
        evaluator = self._evaluator
        evaluator.evaluate()
        if not math.isfinite(evaluator.energy):
            raise evaluator.not_finite(step)

    def write_stop_restart(self, send: Callable[[str], object]) -> None:
        """After a signal has stopped the run."""
        path, processes = self.run.own_path("stop.restart"), self.processes
        partial = path.with_name(f".{path.name}.partial")
        # By its bare name: LAMMPS drops a path's letters beyond ASCII, and gives % and * a meaning.
        with contextlib.chdir(path.parent) if processes.is_leader else contextlib.nullcontext():
            send(f"write_restart {partial.name}")
        if processes.is_leader:
            sync_path(partial)
            os.replace(partial, path)
        which = f"{path.with_suffix('')}.<walker>" if processes.walkers > 1 else path
        self.run.announce_stop(f"to go on, let the script read {which} and resume (--resume)")

    def close(self, failed: bool = False) -> None:
        """Save the run. LAMMPS itself is not touched, and may be gone."""
        self._leave_dynamics()
        self.run.close(self._last_values, failed=failed or self.error is not None)
