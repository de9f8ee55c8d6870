"""ttmetad pmf, difference, report and weights."""

import itertools
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..analysis import pooling
from ..analysis.diagnostics import diagnose, sampling_warnings
from ..analysis.energy_units import converted, size_of_kt
from ..analysis.frames import columns_of
from ..analysis.free_energies import describe_estimator, estimate_difference, estimate_pmf
from ..analysis.histograms import check_bins
from ..analysis.trajectory import weigh_trajectory
from ..analysis.weights import WeightedRun, weigh_run
from ..config.reading import Config
from ..errors import warn
from ..io.files import replacing
from ..io.topology import open_trajectory
from ..store.run_folder import RunFolder
from .ranges import named_ranges


def _weighted_run(arguments: Namespace) -> WeightedRun:
    return weigh_run(RunFolder(arguments.run), arguments.discard, arguments.weights)


def _weighted_runs(arguments: Namespace, names: Iterable[Sequence[str]]) -> list[WeightedRun]:
    """After every check that is quick. `names` are sets of CVs that the runs must have."""
    folders = [RunFolder(path) for path in arguments.runs]
    for folder, wanted in itertools.product(folders, names):
        columns_of(folder.axes, wanted)
    size_of_kt(folders[0].empty_metad, arguments.energy_unit)
    runs = [weigh_run(folder, arguments.discard, arguments.weights) for folder in folders]
    if len(runs) > 1:
        pooling.check_poolable(runs)
    return runs


def _source(runs: Sequence[WeightedRun]) -> str:
    """How the result was found. Warns of any reason not to trust it."""
    for message in pooling.pooled_warnings(runs) if len(runs) > 1 else sampling_warnings(runs[0]):
        warn(message)
    if len(runs) == 1:
        return describe_estimator(runs[0])
    return f"{len(runs)} runs pooled, with errors from their spread"


def difference(arguments: Namespace) -> None:
    regions = [
        named_ranges(words, flag)
        for words, flag in ((arguments.first, "--from"), (arguments.second, "--to"))
    ]
    runs = _weighted_runs(arguments, map(list, regions))
    unit, kT = size_of_kt(runs[0].folder.empty_metad, arguments.energy_unit)
    if len(runs) == 1:
        value, error = estimate_difference(runs[0], *regions)
    else:
        value, error = pooling.pooled_difference(runs, *regions)
    print(f"# F(to) - F(from) and its standard error in {unit}; {_source(runs)}")
    print(f"{value * kT:.6g} {error * kT:.3g}")


def pmf(arguments: Namespace) -> None:
    names, bins = arguments.cv, arguments.bins
    check_bins(bins, len(names))
    if arguments.plot:
        from ..analysis import plots  # matplotlib takes a while to import

        plots.plot_format(Path(arguments.plot))
    runs = _weighted_runs(arguments, [names])
    metad = runs[0].folder.empty_metad
    found = (
        pooling.pooled_pmf(runs, names, bins) if runs[1:] else estimate_pmf(runs[0], names, bins)
    )
    result, source = converted(found, metad, arguments.energy_unit), _source(runs)
    units = metad.units
    named = [f"{a.name} in {units.name(a.quantity)}" for a in result.axes if units.name(a.quantity)]
    named.append(f"free energy and its standard error in {result.energy_unit}")
    digits = 4 + max(0, -math.floor(math.log10(result.kT)))
    print(f"# {', '.join(named)}; {source}")
    print(f"# {' '.join(names)} free_energy error")
    rows = zip(
        itertools.product(*result.centres), result.free_energy.flat, result.error.flat, strict=True
    )
    sys.stdout.writelines(
        f"{' '.join(f'{x:12.7g}' for x in centre)} {value:10.{digits}f} {error:10.{digits}f}\n"
        for centre, value, error in rows
    )
    if arguments.plot:
        plots.save_pmf(result, units, Path(arguments.plot))


def report(arguments: Namespace) -> None:
    from ..analysis.report.page import render_report

    run = _weighted_run(arguments)
    diagnosis = diagnose(run)
    for message in diagnosis.warnings:
        warn(message)
    path, page = Path(arguments.run) / "report.html", render_report(run, diagnosis)
    with replacing(path) as stream:
        stream.write(page.encode())
    print(f"wrote {path}", file=sys.stderr)


def weights(arguments: Namespace) -> None:
    warnings.filterwarnings("ignore", module="MDAnalysis")  # about fields that we do not use
    universe = open_trajectory(arguments.topology, arguments.trajectory)
    cvs = None
    if arguments.config:
        folder = RunFolder(arguments.run)
        metad = Config(arguments.config).with_code(folder.empty_metad, folder.settings.metadynamics)
        cvs = metad.all_cvs
    run = _weighted_run(arguments)
    if run.offsets.complaint:
        warn(run.offsets.complaint)
    frames = weigh_trajectory(
        run, universe, arguments.every, arguments.first_step, arguments.walker, cvs
    )
    print(f"# frame step {' '.join(frames.names)} weight")
    for k, (step, row, weight) in enumerate(
        zip(frames.steps, frames.values, frames.weights, strict=True)
    ):
        print(k, step, *(f"{value:.6f}" for value in row), f"{weight:.9e}")
