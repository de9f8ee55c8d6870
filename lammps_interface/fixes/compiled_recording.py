"""The rows and hills that the compiled callback records between Python's turns.

Run defines them. Each goes to its file at once, as Python's do, so LAMMPS's restart files
are never ahead of the run folder.
"""

import ctypes
import locale
from typing import Any

import numba
import numpy as np
from numba import types

from torch_ttmetad.errors import RunError
from torch_ttmetad.kernels.layout import axis_at
from torch_ttmetad.kernels.native import (
    address,
    c_caller,
    compiled,
    doubles,
    fill,
    longs,
    record,
    record_reader,
)
from torch_ttmetad.kernels.terms.parallel_hills import CompiledHills
from torch_ttmetad.lammps_interface.fixes.compiled_lines import Lines, line_at, write_line
from torch_ttmetad.lammps_interface.fixes.heating import Heating
from torch_ttmetad.run.run import Run
from torch_ttmetad.store.records import checksum_weights, hill_dtype_of
from torch_ttmetad.store.timeline import Segment

RECORDING = record(
    # A rank that does not write has no lines. `row` holds the time, the bias and the walls.
    "stride n_row_lines row_lines row "
    # `pace` is 0 while Python deposits. `hill` is one record of the log, `n_words` long, and
    # `hill_*` are the addresses of its fields.
    "pace deposit_kernel deposit heights n_heights n_hill_lines hill_lines hill n_words "
    "hill_round hill_clock hill_time hill_values hill_heights hill_checksum checksum_weights "
    # The hills since Python last caught up, the clock's segment, and where LAMMPS keeps its dt.
    "first_round n_hills first_step first_ticks dt_now",
    "first_time timestep dt",
)
recording_at = record_reader(RECORDING)
_call = c_caller(types.void, types.int64)


@numba.njit(fastmath=False)  # fused, it would round otherwise than Segment.time_at
def _time_at(recording: Any, step: int) -> float:
    return recording.first_time + (step - recording.first_step) * recording.timestep


@compiled
def _write_lines(lines: int, count: int) -> bool:
    written = 0
    while written < count and write_line(line_at(lines, written)):
        written += 1
    return written == count


@compiled
def _log_hill(recording: Any, plan: Any, step: int) -> bool:
    longs(recording.hill_round)[0] = recording.first_round + recording.n_hills
    longs(recording.hill_clock)[0] = recording.first_ticks + step - recording.first_step
    doubles(recording.hill_time)[0] = _time_at(recording, step)
    for k in range(plan.n_axes):
        doubles(recording.hill_values)[k] = doubles(plan.values)[k]
    for k in range(recording.n_heights):
        doubles(recording.hill_heights)[k] = doubles(recording.heights)[k]
    checksum = np.uint64(1)
    for k in range(recording.n_words - 1):
        weight = longs(recording.checksum_weights)[k]
        checksum += np.uint64(longs(recording.hill)[k]) * np.uint64(weight)
    longs(recording.hill_checksum)[0] = np.int64(checksum)
    recording.n_hills += 1
    return _write_lines(recording.hill_lines, recording.n_hill_lines)


@compiled
def record_step(recording: Any, plan: Any, step: int, forces_kernel: int, where: int) -> bool:
    """False leaves the step to Python, which has something to note, to warn of or to raise."""
    has_row = step % recording.stride == 0
    has_hill = recording.pace > 0 and step % recording.pace == 0
    if not (has_row or has_hill):
        return True
    if doubles(recording.dt_now)[0] != recording.dt:
        return False
    for k in range(plan.n_axes):
        axis = axis_at(plan.axes, k)
        if not axis.lower <= doubles(plan.values)[k] <= axis.upper:
            return False
    if has_row:
        row = doubles(recording.row)
        row[0], row[1], row[2] = _time_at(recording, step), plan.bias, plan.energy - plan.bias
        if not _write_lines(recording.row_lines, recording.n_row_lines):
            return False
    if not has_hill:
        return True
    _call(recording.deposit_kernel, (recording.deposit,))
    _call(forces_kernel, (where,))  # LAMMPS gets the bias that a resumed run would start with
    return _log_hill(recording, plan, step)


class CompiledRecording:
    """`values` are the kernel's CVs. Without `hills`, Python deposits."""

    def __init__(
        self, run: Run, values: np.ndarray, hills: CompiledHills | None, heating: Heating | None
    ) -> None:
        self._run, self._values, self._hills = run, values, hills
        self._heating = heating
        self._segment: Segment | None = None
        self._row, self._hill = np.zeros(3), np.zeros(1, hill_dtype_of(run.metad))
        self._weights = checksum_weights(self._hill.dtype)
        self._row_lines, self._hill_lines = Lines(), Lines()
        self._records = np.zeros(1, RECORDING)
        self._record, self.address = self._records[0], address(self._records)
        fill(self._records, stride=run.settings.stride, row=self._row)
        fill(self._records, hill=self._hill, n_words=self._hill.nbytes // 8)
        for name in ("round", "clock", "time", "values", "heights", "checksum"):
            fill(self._records, **{f"hill_{name}": self._hill[name]})
        if hills is not None:
            fill(self._records, deposit_kernel=hills.kernel.address, deposit=hills.address)
            fill(self._records, heights=hills.heights, n_heights=hills.heights.size)
            fill(self._records, checksum_weights=self._weights)

    def take_over(self, dt: ctypes.c_double) -> int | None:
        """Returns the step of the run's next turn, or None to leave it all of them."""
        run = self._run
        # A program may have told C to write decimal commas.
        if not run.is_recording or locale.localeconv()["decimal_point"] != ".":
            return None
        assert run.clock is not None
        if self._segment is None:
            self._lay_out_row()
            self._lay_out_hill()
        if (segment := run.clock.segment) is not self._segment:
            self._segment = segment
            fill(self._records, first_step=segment.step, first_ticks=segment.ticks)
            fill(self._records, first_time=segment.time, timestep=segment.timestep)
            fill(self._records, dt=dt.value)
        self._record["dt_now"] = ctypes.addressof(dt)  # `clear` moves it
        if self._hills is None or not segment.is_learning:
            self._record["pace"] = 0
            return run.next_turn(with_hills=True)
        self._hills.catch_up()
        self._record["pace"] = run.settings.pace
        self._record["first_round"] = run.exchange.next_round
        return run.next_turn(with_hills=False)

    def hand_back(self) -> None:
        """Give the bias and the run the hills that fell meanwhile."""
        if self._hills is not None and (count := int(self._record["n_hills"])):
            self._record["n_hills"] = 0
            self._hills.publish(count)
            self._run.exchange.count_logged(count)
            self._record["first_round"] = self._run.exchange.next_round

    def raise_if_unwritten(self) -> None:
        for file in self._row_lines.failed() + self._hill_lines.failed():
            raise RunError(f"{file.path}: cannot be written; is the disk full, or a quota reached?")

    def _lay_out_row(self) -> None:
        output, lines, row = self._run.output, self._row_lines, self._row
        if output.colvar is not None:
            text = output.colvar_format
            values = [(self._values[k:], scale) for k, scale in enumerate(text.scales)]
            energies = [(row[k:], text.energy_scale) for k in range(1, 2 + text.has_walls)]
            if self._heating is not None:
                scales = {"potential": text.energy_scale, "added": text.energy_scale}
                for name in ("potential", "added", "scale", "changes"):
                    energies.append((self._heating.records[name], scales.get(name, 1.0)))
            lines.add_text(output.colvar, text.template, [(row, 1.0), *values, *energies])
        fill(self._records, row_lines=lines.records, n_row_lines=len(lines.records))

    def _lay_out_hill(self) -> None:
        writer, lines, hill = self._run.output.hills, self._hill_lines, self._hill
        if writer is not None and self._hills is not None:
            lines.add_bytes(writer.log, hill)
            for text, file in writer.texts:
                centre = [hill["values"][0, k:] for k in text.columns]
                heights = [(hill["heights"][0, k:], text.height_scale) for k in text.heights]
                if heights:
                    numbers = [(hill["time"], 1.0), *zip(centre, text.scales, strict=True)]
                    lines.add_text(file, text.template, numbers + heights)
        fill(self._records, hill_lines=lines.records, n_hill_lines=len(lines.records))
