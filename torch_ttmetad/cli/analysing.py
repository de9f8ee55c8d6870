"""ttmetad pmf, report and weights."""

import itertools
import sys
import warnings
from argparse import Namespace
from pathlib import Path

from ..analysis.diagnostics import diagnose
from ..analysis.ensemble import Ensemble, columns_of, reweight
from ..analysis.from_bias import MOST_CVS, has_no_dynamics, pmf_from_bias
from ..analysis.histograms import check_bins
from ..config.reading import Config
from ..errors import warn
from ..io.files import replacing
from ..io.topology import open_trajectory
from ..store.run_folder import RunFolder


def _ensemble(arguments: Namespace) -> Ensemble:
    return reweight(arguments.run, discard=arguments.discard, method=arguments.weights)


def pmf(arguments: Namespace) -> None:
    names, bins = arguments.cv, arguments.bins
    check_bins(bins, len(names))
    folder = RunFolder(arguments.run)
    columns_of(folder.axes, names)
    if arguments.plot:
        from ..analysis import plots  # matplotlib takes a while to import

        plots.plot_format(Path(arguments.plot))
    if has_no_dynamics(folder) and len(folder.axes) <= MOST_CVS:
        result, source = pmf_from_bias(folder, names, bins), "read from the bias, so without errors"
    else:
        ensemble = _ensemble(arguments)
        result, kind = ensemble.pmf(*names, bins=bins), f"{arguments.weights} weights"
        if has_no_dynamics(folder):
            kind = "hill centres, weighted by the final bias"
        source = (
            f"{len(ensemble.time)} frames, {kind}, "
            f"effective sample size {ensemble.effective_sample_size:.0f}"
        )
        for message in ensemble.warnings():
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

    ensemble = _ensemble(arguments)
    diagnosis = diagnose(ensemble)
    for message in diagnosis.warnings:
        warn(message)
    path, page = Path(arguments.run) / "report.html", render_report(ensemble, diagnosis)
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
    frames = _ensemble(arguments).weigh_trajectory(
        universe,
        every=arguments.every,
        first_step=arguments.first_step,
        walker=arguments.walker,
        cvs=cvs,
    )
    print(f"# frame step {' '.join(frames.names)} weight")
    for k, (step, row, weight) in enumerate(
        zip(frames.steps, frames.values, frames.weights, strict=True)
    ):
        print(k, step, *(f"{value:.6f}" for value in row), f"{weight:.9e}")
