"""The rows and hills that the compiled callback records between Python's turns.

RunRecorder defines them. Each goes to its file at once, as Python's do, so LAMMPS's restart files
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
from torch_ttmetad.run.run import RunRecorder
from torch_ttmetad.store.records import hill_dtype
from torch_ttmetad.store.timeline import Segment

RECORDING = record(
    # A rank that does not write has no lines. `row` holds the time, the bias and the walls.
    "stride n_row_lines row_lines row "
    # `pace` is 0 while Python deposits. `hill` is one record of the log, `n_words` long.
    "pace deposit_kernel deposit heights n_hill_lines hill_lines hill n_words "
    # The hills since Python last caught up, the clock's segment, and where LAMMPS keeps its dt.
    "first_round n_hills first_step first_ticks dt_now",
    "first_time timestep dt",
)
recording_at = record_reader(RECORDING)
_ROUND, _WALKER, _CLOCK, _TIME, _VALUES = range(5)  # the words of a hill's record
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
    words, numbers, last = longs(recording.hill), doubles(recording.hill), recording.n_words - 1
    words[_ROUND] = recording.first_round + recording.n_hills
    words[_CLOCK] = recording.first_ticks + step - recording.first_step
    numbers[_TIME] = _time_at(recording, step)
    for k in range(plan.n_axes):
        numbers[_VALUES + k] = doubles(plan.values)[k]
    for k in range(last - _VALUES - plan.n_axes):
        numbers[_VALUES + plan.n_axes + k] = doubles(recording.heights)[k]
    checksum = np.uint64(1)
    for k in range(last):
        checksum += np.uint64(words[k]) * np.uint64(2 * k + 1)
    words[last] = np.int64(checksum)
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
        self, recorder: RunRecorder, values: np.ndarray, hills: CompiledHills | None
    ) -> None:
        self._recorder, self._values, self._hills = recorder, values, hills
        self._segment: Segment | None = None
        bias = recorder.metad.bias
        self._row, self._hill = (
            np.zeros(3),
            np.zeros(1, hill_dtype(bias.dimension, bias.n_heights())),
        )
        self._row_lines, self._hill_lines = Lines(), Lines()
        self._records = np.zeros(1, RECORDING)
        self._record, self.address = self._records[0], address(self._records)
        fill(self._records, stride=recorder.settings.stride, row=self._row)
        fill(self._records, hill=self._hill, n_words=self._hill.nbytes // 8)
        if hills is not None:
            fill(self._records, deposit_kernel=hills.kernel.address, deposit=hills.address)
            fill(self._records, heights=hills.heights)

    def take_over(self, dt: ctypes.c_double) -> int | None:
        """Returns the step of the recorder's next turn, or None to leave it all of them."""
        recorder = self._recorder
        # A program may have told C to write decimal commas.
        if not recorder.is_recording or locale.localeconv()["decimal_point"] != ".":
            return None
        assert recorder.clock is not None
        if self._segment is None:
            self._lay_out_row()
            self._lay_out_hill()
        if (segment := recorder.clock.segment) is not self._segment:
            self._segment = segment
            fill(self._records, first_step=segment.step, first_ticks=segment.ticks)
            fill(self._records, first_time=segment.time, timestep=segment.timestep)
            fill(self._records, dt=dt.value)
        self._record["dt_now"] = ctypes.addressof(dt)  # `clear` moves it
        if self._hills is None or not segment.is_learning:
            self._record["pace"] = 0
            return recorder.next_turn(with_hills=True)
        self._hills.catch_up()
        self._record["pace"] = recorder.settings.pace
        self._record["first_round"] = recorder.exchange.next_round
        return recorder.next_turn(with_hills=False)

    def hand_back(self) -> None:
        """Give the bias and the recorder the hills that fell meanwhile."""
        if self._hills is not None and (count := int(self._record["n_hills"])):
            self._record["n_hills"] = 0
            self._hills.publish(count)
            self._recorder.exchange.count_logged(count)
            self._record["first_round"] = self._recorder.exchange.next_round

    def raise_if_unwritten(self) -> None:
        for file in self._row_lines.failed() + self._hill_lines.failed():
            raise RunError(f"{file.path}: cannot be written; is the disk full, or a quota reached?")

    def _lay_out_row(self) -> None:
        output, lines, row = self._recorder.output, self._row_lines, self._row
        if output.colvar is not None:
            text = output.colvar_format
            values = [(self._values[k:], scale) for k, scale in enumerate(text.scales)]
            energies = [(row[k:], text.energy_scale) for k in range(1, 2 + text.has_walls)]
            lines.add_text(output.colvar, text.template, [(row, 1.0), *values, *energies])
        fill(self._records, row_lines=lines.records, n_row_lines=len(lines.records))

    def _lay_out_hill(self) -> None:
        writer, lines, hill = self._recorder.output.hills, self._hill_lines, self._hill
        if writer is not None and self._hills is not None:
            lines.add_bytes(writer.log, hill)
            for text, file in writer.texts:
                centre = [hill["values"][0, k:] for k in text.columns]
                heights = [(hill["heights"][0, k:], text.height_scale) for k in text.heights]
                if heights:
                    numbers = [(hill["time"], 1.0), *zip(centre, text.scales, strict=True)]
                    lines.add_text(file, text.template, numbers + heights)
        fill(self._records, hill_lines=lines.records, n_hill_lines=len(lines.records))
