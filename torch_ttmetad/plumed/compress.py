"""PLUMED's hills -> a run folder, in two passes over the files and in bounded memory."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..bias.compression import Compression, subsample
from ..bias.domain import GAP, Domain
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
from ..units import BOLTZMANN, PLUMED_UNITS, Units
from .survey import Survey
from .units_check import check_heights, tempering_kT

_REACH = 4.0  # widths from the outermost hill to the bound of a CV that has none
_PROBES = 256
_POINTS_PER_MODE = 8
_NO_PERIOD = 1e30


def _variables(
    survey: Survey, bounds: Mapping[str, Sequence[float]], lengths: Sequence[str]
) -> list[Variable]:
    for name in bounds:
        if name not in survey.names or name in survey.periods:
            bounded = [other for other in survey.names if other not in survey.periods]
            hint = suggest(name, bounded) if bounded else "all of them are periodic"
            raise InputError(f"bounds: the hills have no bounded CV '{name}'; {hint}")
    for name in lengths:
        if name not in survey.names:
            raise InputError(
                f"length: the hills have no CV '{name}'; {suggest(name, survey.names)}"
            )
    start, end = survey.interval or (-math.inf, math.inf)
    variables = []
    for name, low, high, width in zip(
        survey.names, survey.lowest, survey.highest, survey.widest, strict=True
    ):
        low, high = np.clip([low, high], start, end)
        reach = (max(low - _REACH * width, start), min(high + _REACH * width, end))
        given = survey.periods.get(name, bounds.get(name, reach))
        quantity = "length" if name in lengths else "number"
        variables.append(Variable(name, given, name in survey.periods, quantity=quantity))
        if name in bounds and not given[0] <= low <= high <= given[1]:
            raise InputError(
                f"bounds: expected those of '{name}' to hold its hills, {low:g} to {high:g}, "
                f"found {given[0]:g} to {given[1]:g}"
            )
    return variables


def _basis_sizes(survey: Survey, variables: list[Variable]) -> list[int]:
    periods = Domain([cv.axes[0] for cv in variables], survey.widest.tolist()).periods
    sizes = [basis_size_for(*pair) for pair in zip(survey.narrowest, periods, strict=True)]
    if max(sizes) > MAX_BASIS_SIZE:
        k = int(np.argmax(sizes))
        raise InputError(
            f"CV '{survey.names[k]}': hills as narrow as {survey.narrowest[k]:g} need {sizes[k]} "
            f"basis functions, but the limit is {MAX_BASIS_SIZE}"
        )
    return [MAX_BASIS_SIZE] if survey.interval else sizes  # its ends are kinks


def _exact_sum(points: Tensor, rows: Tensor, periods: Tensor) -> Tensor:
    """Of the hills, each with its nearest periodic image alone, as in PLUMED."""
    count, total = points.shape[1], points.new_zeros(len(points))
    for part in rows.split(max(1, 2000 * _PROBES // max(_PROBES, len(points)) // count)):
        offsets = points[:, None] - part[:, :count]
        offsets -= periods * torch.round(offsets / periods)
        total += torch.exp(-0.5 * (offsets / part[:, count:-1]).square().sum(-1)) @ part[:, -1]
    return total


def _sketch(survey: Survey, metad: TTMetadynamics, probes: Tensor) -> tuple[Tensor, bool]:
    """Fill the train. Returns the exact bias at `probes`, and whether the cap on ranks bound."""
    train, count = metad.bias.joint.tensor_train, len(survey.names)
    exact, capped = probes.new_zeros(len(probes)), False
    for draw, batch in enumerate(survey.batches()):
        rows = torch.tensor(batch, device=probes.device)
        cores, binds = sketch_hills(
            train, rows[:, :count], rows[:, count:-1], rows[:, -1], metad.sketch, draw
        )
        train.set_coefficients(cores)
        exact += _exact_sum(probes, rows, metad.bias.joint.hills.periods)
        capped |= binds
    return exact, capped


def _fit_interval(survey: Survey, metad: TTMetadynamics, probes: Tensor) -> tuple[Tensor, bool]:
    """As `_sketch`, for PLUMED's INTERVAL, outside which the bias keeps its value at the end."""
    assert survey.interval
    train = metad.bias.joint.tensor_train
    (basis,) = train.bases()
    count = _POINTS_PER_MODE * basis.size
    offsets = basis.period * (torch.arange(count).to(basis.frequencies) + 0.5) / count
    grid = basis.origin + offsets
    points = torch.cat([probes, grid[:, None]]).clamp(*survey.interval)
    bias, no_period = points.new_zeros(len(points)), points.new_tensor([_NO_PERIOD])
    for batch in survey.batches():
        bias += _exact_sum(points, torch.tensor(batch, device=points.device), no_period)
    exact, values = bias.split([len(probes), count])
    # The two ends are joined across the domain's gap, which no CV value reaches.
    to_seam = torch.minimum(offsets, basis.period - offsets) / (GAP / 2 * float(survey.widest[0]))
    own_share = torch.sin(math.pi / 2 * to_seam.clamp(max=1))
    joined = own_share * values + (1 - own_share) * (values[0] + values[-1]) / 2
    train.set_coefficients([(joined @ basis(grid) / count)[None, :, None]])
    return exact, False


def import_hills(
    paths: Sequence[PathLike],
    out: PathLike,
    bounds: Mapping[str, Sequence[float]],
    units: Units,
    lengths: Sequence[str],
    temperature: float,
    max_rank: int,
    device: torch.device,
) -> tuple[Compression, float]:
    """Returns the record of the compression, and its relative L2 error at hill centres.

    The folder keeps the files' `units`: they do not say which CVs are lengths, beyond `lengths`.
    """
    check_is_free(out)
    kT = BOLTZMANN * positive_number(temperature, "temperature")
    kT *= PLUMED_UNITS.factor("energy", units)
    sketch = Sketch(max_rank=max_rank, tolerance=1e-8)
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("a HILLS file is named twice, which would double its hills")
    survey = Survey(paths)
    variables = _variables(survey, bounds, lengths)
    metad = TTMetadynamics(
        variables,
        survey.widest.tolist(),
        survey.height or 1.0,
        survey.bias_factor,
        kT,
        basis_size=_basis_sizes(survey, variables),
        sketch=sketch,
        energy_unit=units.energy,
        length_unit=units.length,
    ).to(device)
    periods = np.array([axis.span if axis.periodic else _NO_PERIOD for axis in metad.all_axes])
    times, rows = survey.earliest[:, 0], survey.earliest[:, 1:]
    own_kT = None if survey.interval else tempering_kT(times, rows, periods, survey.bias_factor)
    check_heights(survey.tallest, own_kT, str(units.energy), temperature)

    sample = torch.tensor(
        survey.sample[np.argsort(survey.sample[:, 0], kind="stable")], device=device
    )
    if survey.interval:
        sample[:, 1].clamp_(*survey.interval)
    probes = subsample(sample[:, 1:], _PROBES)
    exact, capped = (_fit_interval if survey.interval else _sketch)(survey, metad, probes)
    train = metad.bias.joint.tensor_train
    change = train(probes) - exact
    metad.bias.joint.compressor.remember(probes, sum(survey.counts))
    record = metad.bias.joint.compressor.record(sum(survey.counts), change, capped, train.ranks())
    if complaint := record.complaint(kT, sketch):
        warn(complaint.replace("the sketch's max_rank, or widen sigma", "--max-rank"))
    _write(out, metad, sample)
    return record, float(change.norm() / exact.norm().clamp(min=math.ulp(1.0)))


def _write(out: PathLike, metad: TTMetadynamics, sample: Tensor) -> None:
    """COLVAR holds hill centres with the final bias, from which `pmf` reweights many CVs."""
    bias = metad.bias.joint.in_chunks(sample[:, 1:]).tolist()
    text = ColvarFormat(metad, 1)
    settings = RunSettings("plumed", describe_metadynamics(metad), 1, 1, frozen=True)
    lock = create_folder(out, settings, metad)
    colvar = Appender(Path(out) / "COLVAR")
    rows = zip(sample.cpu().numpy(), bias, strict=True)
    colvar.write(b"".join(text.lines(row[0], row[None, 1:], [v], [v]) for row, v in rows))
    colvar.close()
    lock.release()
