"""Resuming: find the moment that a restart file stands for, and take the folder back to it."""

import itertools
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, warn
from ..io.files import Appender, replacing
from ..metadynamics import TTMetadynamics
from .colvar import rows_until
from .run_folder import RunFolder
from .text_formats import HillsFormat, hills_formats, plumed_scales, units_line


@dataclass(frozen=True)
class Moment:
    """A point in one walker's past."""

    step: int
    clock: int = 0
    time: float = 0.0
    segment: int = 0
    colvar_end: int = 0
    highest_step: int = 0  # that the walker had reached by then
    values: np.ndarray | None = None  # of the CVs of a batch's last walker, if they are known
    is_recorded: bool = False  # whether every row and hill that was due by then is there
    has_rows: bool = False


def _moments(folder: RunFolder, hills: np.ndarray, walker: int, step: int) -> list[Moment]:
    """Every moment at which the walker was at `step`: several, if the counter was reset."""
    settings, timeline = folder.settings, folder.read_timeline(walker)
    own_ticks = hills["clock"][hills["walker"] == walker * settings.batch]
    moments: dict[int, Moment] = {}
    for index, segment in timeline.holding(step):
        ticks, time, timestep = segment.ticks_at(step), segment.time_at(step), segment.timestep
        colvar_end, row = rows_until(folder.colvar_path(walker), time + timestep / 2)
        steps_since_row = np.inf if row is None else step - segment.step_at(row[0])
        has_rows = (
            step - step % settings.stride <= segment.step or steps_since_row < settings.stride
        )
        hill_is_due = segment.is_learning and step - step % settings.pace > segment.step
        has_hills = not hill_is_due or ticks - step % settings.pace in own_ticks

        values = timeline.values_at(ticks)
        if row is not None and steps_since_row == 0:
            scales = plumed_scales(folder.axes, folder.empty_metad.units)
            values = np.array(row[1 : 1 + len(scales)]) / scales
        highest, recorded = timeline.highest_step(index, step), bool(has_rows and has_hills)
        moments.setdefault(
            ticks,
            Moment(step, ticks, time, index, colvar_end, highest, values, recorded, bool(row)),
        )
    return list(moments.values())


def _agrees(folder: RunFolder, stored: np.ndarray, values: np.ndarray) -> bool:
    for axis, old, new in zip(folder.axes, stored, values, strict=True):
        gap = axis.shortest(new - old)
        if abs(gap) > 1e-3 * (axis.span if np.isfinite(axis.span) else 1 + abs(old)):
            return False
    return True


def find_moment(
    folder: RunFolder, hills: np.ndarray, walker: int, step: int, values: np.ndarray
) -> Moment:
    whose = f"{folder.path}: " + (f"walker {walker}: " if folder.settings.walkers > 1 else "")
    moments = [m for m in _moments(folder, hills, walker, step) if m.is_recorded]
    if not moments:
        raise InputError(
            f"{whose}cannot resume at step {step}, which the folder has no record of; "
            f"read a restart file that this run wrote{_known_steps(folder, walker)}"
        )
    agreeing = [m for m in moments if m.values is not None and _agrees(folder, m.values, values)]
    candidates = agreeing or [m for m in moments if m.values is None]
    if len(candidates) == 1:
        return candidates[0]
    if len(moments) > 1:
        raise InputError(
            f"{whose}step {step} came {len(moments)} times, as the step counter was reset, and the "
            "CVs do not tell which is meant; read a restart file from a multiple of the COLVAR "
            f"stride ({folder.settings.stride}) or from the end of a run"
        )
    warn(f"{whose}the CVs at step {step} differ from those recorded; is the restart from this run?")
    return moments[0]


def _known_steps(folder: RunFolder, walker: int) -> str:
    segments = folder.read_timeline(walker).segments
    if not segments:
        return ""
    last, row = segments[-1], rows_until(folder.colvar_path(walker), np.inf)[1]
    reached = max(last.step, last.step_at(row[0])) if row else last.step
    return f" (it began at step {segments[0].step} and is recorded to {reached})"


def hills_until(folder: RunFolder, hills: np.ndarray, moments: Sequence[Moment]) -> int:
    """How many hills the walkers had deposited by then."""
    clocks = np.array([moment.clock for moment in moments])
    kept = hills["clock"] <= clocks[hills["walker"] // folder.settings.batch]
    count = int(kept.sum())
    splits_round = 0 < count < len(hills) and hills["round"][count - 1] == hills["round"][count]
    if splits_round or not kept[:count].all():
        steps = ", ".join(str(moment.step) for moment in moments)
        raise InputError(
            f"{folder.path}: the walkers' restart files are from different moments "
            f"(steps {steps}); give every walker its file from the same step"
        )
    return count


def roll_back(
    folder: RunFolder, metad: TTMetadynamics, hills: np.ndarray, moments: Sequence[Moment]
) -> None:
    """Cut every file back to `hills` and `moments`, keeping the ends in discarded/.

    If this is killed half way, resuming from the same restart file finishes it.
    """
    names = (folder.path / "discarded" / f"{number:04d}" for number in itertools.count(1))
    aside = next(path for path in names if not path.exists())
    for count in reversed(folder.checkpoints.available()):
        if count > len(hills):
            aside.mkdir(parents=True, exist_ok=True)
            os.replace(folder.checkpoints.path(count), aside / folder.checkpoints.path(count).name)
    units = units_line(metad, folder.settings.time_unit)
    for text in hills_formats(metad):
        _cut_hills_file(folder.path / text.name, text, units, hills, aside)
    _cut(folder.hills_log, hills.nbytes, aside)
    for walker, moment in enumerate(moments):
        _cut(folder.colvar_path(walker), moment.colvar_end, aside)
        kept = (moment.segment + 1) * folder.segment_dtype.itemsize
        _cut(folder.timeline_path(walker), kept, aside, only_with_others=True)


def _cut(path: Path, size: int, aside: Path, only_with_others: bool = False) -> None:
    if path.stat().st_size <= size:
        return
    if aside.exists() or not only_with_others:
        aside.mkdir(parents=True, exist_ok=True)
        with open(path, "rb") as source, replacing(aside / path.name) as copy:
            source.seek(size)
            shutil.copyfileobj(source, copy)
    os.truncate(path, size)


def _cut_hills_file(
    path: Path, text: HillsFormat, units: bytes, hills: np.ndarray, aside: Path
) -> None:
    """Leave one line for each hill, and write again any that the file lacks."""
    size = present = 0
    path.touch()
    with open(path, "rb") as stream:
        if stream.read(len(text.header)) == text.header:
            has_units = stream.read(len(units)) == units  # from version 3 on
            size = stream.seek(len(text.header) + len(units) * has_units)
            for line in itertools.islice(stream, len(hills)):
                if line.endswith(b"\n"):
                    size, present = size + len(line), present + 1
            if present and not _ends_with(path, size, text.lines(hills[present - 1 : present])):
                size = present = 0
    _cut(path, size, aside)
    file = Appender(path)
    file.write(b"" if size else text.header + units)
    for start in range(present, len(hills), 10_000):
        file.write(text.lines(hills[start : start + 10_000]))
    file.close()


def _ends_with(path: Path, offset: int, line: bytes) -> bool:
    with open(path, "rb") as stream:
        stream.seek(max(0, offset - len(line) - 1))
        return bool(line) and stream.read(len(line) + 1) == b"\n" + line
