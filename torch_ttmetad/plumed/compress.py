"""PLUMED's hills -> a run folder, in two passes over the files and in bounded memory."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..bias.compression import Compression, subsample
from ..bias.domain import Domain
from ..cvs.base import Variable
from ..errors import InputError, positive_number, suggest, warn
from ..io.files import Appender, PathLike
from ..limits import MAX_BASIS_SIZE
from ..metadynamics import TTMetadynamics
from ..store.run_writer import check_is_free, create_folder
from ..store.settings import RunSettings, describe_metadynamics
from ..store.text_formats import ColvarFormat
from ..tt.basis import basis_size_for
from ..tt.settings import Sketch
from ..tt.sketch import sketch_hills
from ..units import BOLTZMANN
from .hills_reader import HillsChunk, read_hills

_REACH = 4.0  # widths from the outermost hill to the bound of a CV that has none
_PROBES = 256
_MOST_ROWS = 50_000  # hill centres kept as COLVAR rows
_BATCH = 5_000


class _Survey:
    """The first pass: what the hills are like, and an even sample of them."""

    names: tuple[str, ...]
    periods: dict[str, tuple[float, float]]
    lowest: np.ndarray
    highest: np.ndarray
    narrowest: np.ndarray
    widest: np.ndarray

    def __init__(self, paths: Sequence[PathLike]) -> None:
        self._paths = paths
        self._first: HillsChunk | None = None
        self.counts = [0] * len(paths)
        lowest, highest, narrowest, widest = [], [], [], []
        self.sample, stride = np.zeros((0, 0)), 1
        for k, chunk in self._chunks():
            lowest.append(chunk.centres.min(0))
            highest.append(chunk.centres.max(0))
            narrowest.append(chunk.sigma.min(0))
            widest.append(chunk.sigma.max(0))
            rows = np.column_stack([chunk.times, chunk.centres])[
                -sum(self.counts) % stride :: stride
            ]
            self.sample = np.concatenate([self.sample.reshape(-1, rows.shape[1]), rows])
            if len(self.sample) > _MOST_ROWS:
                self.sample, stride = self.sample[::2], 2 * stride
            self.counts[k] += len(chunk.times)
            self.bias_factor, self.height = chunk.bias_factor, float(np.abs(chunk.heights).max())
        if self._first is None:
            raise InputError(f"{paths[0]}: expected hills, found only a header")
        self.names, self.periods = self._first.names, self._first.periods
        self.lowest, self.highest = np.min(lowest, 0), np.max(highest, 0)
        self.narrowest, self.widest = np.min(narrowest, 0), np.max(widest, 0)

    def _chunks(self) -> Iterator[tuple[int, HillsChunk]]:
        for k, path in enumerate(self._paths):
            for chunk in read_hills(path):
                first = self._first = self._first or chunk
                if sorted(chunk.names) != sorted(first.names) or chunk.periods != first.periods:
                    raise InputError(
                        f"{path}: expected hills along {list(first.names)} with periods "
                        f"{first.periods}, found {list(chunk.names)} with {chunk.periods}"
                    )
                order = [chunk.names.index(name) for name in first.names]
                yield (
                    k,
                    replace(chunk, centres=chunk.centres[:, order], sigma=chunk.sigma[:, order]),
                )

    def batches(self) -> Iterator[np.ndarray]:
        """Rows of centres, widths and height: those surveyed, though a file may have grown."""
        left, parts = list(self.counts), []
        for k, chunk in self._chunks():
            parts.append(np.column_stack([chunk.centres, chunk.sigma, chunk.heights])[: left[k]])
            left[k] -= len(parts[-1])
            if sum(map(len, parts)) >= _BATCH:
                yield np.concatenate(parts)
                parts = []
        if sum(map(len, parts)):
            yield np.concatenate(parts)


def _variables(survey: _Survey, bounds: Mapping[str, Sequence[float]]) -> list[Variable]:
    for name in bounds:
        if name not in survey.names or name in survey.periods:
            bounded = [other for other in survey.names if other not in survey.periods]
            hint = suggest(name, bounded) if bounded else "all of them are periodic"
            raise InputError(f"bounds: the hills have no bounded CV '{name}'; {hint}")
    variables = []
    for name, low, high, width in zip(
        survey.names, survey.lowest, survey.highest, survey.widest, strict=True
    ):
        given = bounds.get(name, (low - _REACH * width, high + _REACH * width))
        variables.append(Variable(name, survey.periods.get(name, given), name in survey.periods))
        if name in bounds and not given[0] <= low <= high <= given[1]:
            raise InputError(
                f"bounds: expected those of '{name}' to hold its hills, {low:g} to {high:g}, "
                f"found {given[0]:g} to {given[1]:g}"
            )
    return variables


def _exact_sum(points: Tensor, rows: Tensor, periods: Tensor) -> Tensor:
    """Of the hills, each with its nearest periodic image alone, as in PLUMED."""
    count, total = points.shape[1], points.new_zeros(len(points))
    for part in rows.split(max(1, 2000 // count)):
        offsets = points[:, None] - part[:, :count]
        offsets -= periods * torch.round(offsets / periods)
        total += torch.exp(-0.5 * (offsets / part[:, count:-1]).square().sum(-1)) @ part[:, -1]
    return total


def import_hills(
    paths: Sequence[PathLike],
    out: PathLike,
    bounds: Mapping[str, Sequence[float]],
    temperature: float,
    max_rank: int,
    device: torch.device,
) -> tuple[Compression, float]:
    """Returns the record of the compression, and its relative L2 error at hill centres."""
    check_is_free(out)
    kT = BOLTZMANN * positive_number(temperature, "temperature")
    sketch = Sketch(max_rank=max_rank, tolerance=1e-8)
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("a HILLS file is named twice, which would double its hills")
    survey = _Survey(paths)
    variables = _variables(survey, bounds)
    periods = Domain([cv.axes[0] for cv in variables], survey.widest.tolist()).periods
    sizes = [basis_size_for(*pair) for pair in zip(survey.narrowest, periods, strict=True)]
    if max(sizes) > MAX_BASIS_SIZE:
        k = int(np.argmax(sizes))
        raise InputError(
            f"CV '{survey.names[k]}': hills as narrow as {survey.narrowest[k]:g} need {sizes[k]} "
            f"basis functions, but the limit is {MAX_BASIS_SIZE}"
        )
    metad = TTMetadynamics(
        variables,
        survey.widest.tolist(),
        survey.height or 1.0,
        survey.bias_factor,
        kT,
        basis_size=sizes,
        sketch=sketch,
        energy_unit="kJ/mol",
        length_unit="nm",
    ).to(device)

    train, count = metad.bias.tensor_train, len(variables)
    sample = torch.tensor(
        survey.sample[np.argsort(survey.sample[:, 0], kind="stable")], device=device
    )
    probes = subsample(sample[:, 1:], _PROBES)
    exact, capped = probes.new_zeros(len(probes)), False
    for draw, batch in enumerate(survey.batches()):
        rows = torch.tensor(batch, device=device)
        cores, binds = sketch_hills(
            train, rows[:, :count], rows[:, count:-1], rows[:, -1], sketch, draw
        )
        train.set_coefficients(cores)
        exact += _exact_sum(probes, rows, metad.bias.hills.periods)
        capped |= binds
    change = train(probes) - exact
    metad.compressor.remember(probes, sum(survey.counts))
    record = metad.compressor.record(sum(survey.counts), change, capped, train.ranks())
    if complaint := record.complaint(kT, sketch):
        warn(complaint.replace("the sketch's max_rank, or widen sigma", "--max-rank"))
    _write(out, metad, sample)
    return record, float(change.norm() / exact.norm().clamp(min=math.ulp(1.0)))


def _write(out: PathLike, metad: TTMetadynamics, sample: Tensor) -> None:
    """COLVAR holds hill centres with the final bias, from which `pmf` reweights many CVs."""
    bias = metad.bias.joint_in_chunks(sample[:, 1:]).tolist()
    text = ColvarFormat(metad, 1)
    settings = RunSettings("plumed", describe_metadynamics(metad), 1, 1, frozen=True)
    lock = create_folder(out, settings, metad)
    colvar = Appender(Path(out) / "COLVAR")
    rows = zip(sample.cpu().numpy(), bias, strict=True)
    colvar.write(b"".join(text.lines(row[0], row[None, 1:], [v], [v]) for row, v in rows))
    colvar.close()
    lock.release()
