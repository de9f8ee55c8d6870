"""ttmetad pmf, report and weights."""

import itertools
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from ..analysis.diagnostics import diagnose
from ..analysis.frames import columns_of
from ..analysis.free_energies import describe_estimator, estimate_pmf
from ..analysis.from_bias import is_read_from_bias
from ..analysis.histograms import check_bins
from ..analysis.trajectory import weigh_trajectory
from ..analysis.weights import WeightedRun, weigh_run
from ..config.reading import Config
from ..errors import warn
from ..io.files import replacing
from ..io.topology import open_trajectory
from ..store.run_folder import RunFolder


def _weighted_run(arguments: Namespace) -> WeightedRun:
    return weigh_run(RunFolder(arguments.run), arguments.discard, arguments.weights)


def pmf(arguments: Namespace) -> None:
    names, bins = arguments.cv, arguments.bins
    check_bins(bins, len(names))
    folder = RunFolder(arguments.run)
    columns_of(folder.axes, names)
    if arguments.plot:
        from ..analysis import plots  # matplotlib takes a while to import

        plots.plot_format(Path(arguments.plot))
    run = _weighted_run(arguments)
    result, source = estimate_pmf(run, names, bins), describe_estimator(run)
    if not is_read_from_bias(folder):  # the checks are of frames and their weights
        for message in diagnose(run).warnings:
            warn(message)
    units = folder.empty_metad.units
    named = [f"{a.name} in {units.name(a.quantity)}" for a in result.axes if units.name(a.quantity)]
    print(f"# {', '.join([*named, 'free energy and its standard error in kT'])}; {source}")
    print(f"# {' '.join(names)} free_energy error")
    rows = zip(
        itertools.product(*result.centres), result.free_energy.flat, result.error.flat, strict=True
    )
    sys.stdout.writelines(
        f"{' '.join(f'{x:12.7g}' for x in centre)} {value:10.4f} {error:10.4f}\n"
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
