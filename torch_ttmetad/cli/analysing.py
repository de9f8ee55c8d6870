"""ttmetad pmf, difference, states, path, report and weights."""

import itertools
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..analysis.diagnostics import diagnose
from ..analysis.frames import columns_of
from ..analysis.histograms import PMF, check_bins
from ..analysis.landscape.paths import FreeEnergyPath
from ..analysis.landscape.regions import name_units
from ..analysis.landscape.states import States
from ..analysis.results import Results, checked_energy_unit, kt_at, weigh_runs
from ..analysis.trajectory import weigh_trajectory
from ..config.reading import Config
from ..cvs.base import CollectiveVariable
from ..errors import InputError, warn, whole_number
from ..io.files import replacing
from ..io.topology import open_trajectory
from ..store.run_folder import RunFolder
from .ranges import named_values


def _results(arguments: Namespace, *names: Iterable[str]) -> Results:
    """For every command, after each check that is quick. The runs must have these sets of CVs."""
    if getattr(arguments, "plot", None):
        from ..analysis.plots import plot_format  # matplotlib takes a while to import

        plot_format(Path(arguments.plot))
    folders = [RunFolder(path) for path in getattr(arguments, "runs", None) or [arguments.run]]
    for folder, wanted in itertools.product(folders, names):
        columns_of(folder.axes, list(wanted))
    if "energy_unit" in arguments:
        checked_energy_unit(folders[0], arguments.energy_unit)
    temperature = arguments.temperature
    kT = None if temperature is None else kt_at(folders[0], temperature)
    return weigh_runs(folders, arguments.discard, arguments.weights, kT=kT)


def _source(results: Results, doubts: Sequence[str] = ()) -> str:
    """How the result was found. Warns of any reason not to trust it."""
    for message in (*results.warnings(), *doubts):
        warn(message)
    return results.source()


def _plot(arguments: Namespace, result: PMF | States | FreeEnergyPath) -> None:
    if arguments.plot:
        from ..analysis.plots import save_plot

        save_plot(result.plot, Path(arguments.plot))


def _cvs_with_code(arguments: Namespace, folder: RunFolder) -> list[CollectiveVariable] | None:
    if not arguments.config:
        return None
    config = Config(arguments.config)
    return config.with_code(folder.new_metadynamics(), folder.settings.metadynamics).all_cvs


def _print_rows(points: Iterable[Iterable[float]], *energies: Iterable[float], kT: float) -> None:
    digits = 4 + max(0, -math.floor(math.log10(kT)))
    for point, *values in zip(points, *energies, strict=True):
        print(" ".join([*(f"{x:12.7g}" for x in point), *(f"{x:10.{digits}f}" for x in values)]))


def difference(arguments: Namespace) -> None:
    first = named_values(arguments.first, "--from", "NAME=LOW:HIGH")
    second = named_values(arguments.second, "--to", "NAME=LOW:HIGH")
    results = _results(arguments, first, second)
    unit = results.size_of_kt(arguments.energy_unit)[0]
    value, error = results.difference(first, second, unit)
    print(f"# F(to) - F(from) and its standard error in {unit}; {_source(results)}")
    print(f"{value:.6g} {error:.3g}")


def pmf(arguments: Namespace) -> None:
    check_bins(arguments.bins, len(arguments.cv))
    results = _results(arguments, arguments.cv)
    found = results.pmf(arguments.cv, arguments.bins, arguments.energy_unit)
    units = results.folder.empty_metad.units
    named = [phrase for axis in found.axes for phrase in name_units([axis], units)]
    named.append(f"free energy and its standard error in {found.energy_unit}")
    print(f"# {', '.join(named)}; {_source(results)}")
    print(f"# {' '.join(arguments.cv)} free_energy error")
    centres = itertools.product(*found.centres)
    _print_rows(centres, found.free_energy.flat, found.error.flat, kT=found.kT)
    _plot(arguments, found)


def states(arguments: Namespace) -> None:
    count, universe = whole_number(arguments.count, "--count"), None
    if arguments.trajectory:
        warnings.filterwarnings("ignore", module="MDAnalysis")  # about fields that we do not use
        universe = open_trajectory(arguments.topology or arguments.trajectory, arguments.trajectory)
    elif arguments.topology:
        raise InputError("--topology: expected --trajectory too, from which structures are taken")
    results = _results(arguments, arguments.cv)
    found = results.states(arguments.cv, arguments.barrier, arguments.bins, arguments.energy_unit)
    print(f"# {_source(results, found.warnings)}\n{found.table(count)}")
    _plot(arguments, found)
    if universe is not None:
        cvs = _cvs_with_code(arguments, results.folder)
        for file in found.write_structures(arguments.structures, universe, count=count, cvs=cvs):
            if file:
                print(f"wrote {file}", file=sys.stderr)


def path(arguments: Namespace) -> None:
    first, second = (
        {name: value for name, (value,) in named_values(words, flag, "NAME=VALUE").items()}
        for words, flag in ((arguments.first, "--from"), (arguments.second, "--to"))
    )
    results = _results(arguments, first, second)
    found = results.path(first, second, arguments.bins, arguments.energy_unit)
    named = name_units(found.pmf.axes, results.folder.empty_metad.units)
    named.append(f"free energy in {found.pmf.energy_unit}")
    source = f"{len(found.pmf.centres[0])} bins; {_source(results, found.warnings)}"
    print(f"# {found}\n# {', '.join(named)}; {source}\n# {' '.join(first)} free_energy")
    _print_rows(found.points, found.free_energy, kT=found.pmf.kT)
    _plot(arguments, found)


def report(arguments: Namespace) -> None:
    from ..analysis.report.page import render_report

    (run,) = _results(arguments).runs
    diagnosis = diagnose(run)
    for message in diagnosis.warnings:
        warn(message)
    file, page = Path(arguments.run) / "report.html", render_report(run, diagnosis)
    with replacing(file) as stream:
        stream.write(page.encode())
    print(f"wrote {file}", file=sys.stderr)


def weights(arguments: Namespace) -> None:
    warnings.filterwarnings("ignore", module="MDAnalysis")  # about fields that we do not use
    universe = open_trajectory(arguments.topology, arguments.trajectory)
    cvs = _cvs_with_code(arguments, RunFolder(arguments.run))
    (run,) = _results(arguments).runs
    if run.offsets.complaint:
        warn(run.offsets.complaint)
    frames = weigh_trajectory(
        run, universe, arguments.every, arguments.first_step, arguments.walker, cvs
    )
    named = ", ".join(name_units(run.folder.axes, run.folder.empty_metad.units))
    print(f"# frame step {' '.join(frames.names)} weight" + (f" ({named})" if named else ""))
    for k, (step, row, weight) in enumerate(
        zip(frames.steps, frames.values, frames.weights, strict=True)
    ):
        print(k, step, *(f"{value:.6f}" for value in row), f"{weight:.9e}")
