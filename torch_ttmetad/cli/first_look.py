"""ttmetad cvs."""

import sys
import warnings
from argparse import Namespace
from functools import partial

import numpy as np

from ..checks.cvs import check_at_start
from ..checks.structure import check_structure
from ..config.advice import advice
from ..config.measuring import measure_frames
from ..config.reading import Config
from ..config.structures import system_of
from ..cvs.collection import CVSet
from ..errors import InputError, warn
from ..io.progress import progress_bar
from ..io.topology import open_trajectory, open_universe
from ..io.trajectories import periodic_axes
from ..units import Units

_MOST_KEPT = 200_000  # frames, evenly spaced, for the advice


def cvs(arguments: Namespace) -> None:
    warnings.filterwarnings("ignore", module="MDAnalysis")  # about fields that we do not use
    config = Config(arguments.config, measures_only=True)
    if arguments.trajectory:
        universe = open_trajectory(arguments.structure, arguments.trajectory)
    else:
        universe = open_universe(arguments.structure)
    if not hasattr(universe, "trajectory"):
        raise InputError(
            f"{arguments.structure}: expected coordinates, found a bare topology; add a trajectory"
        )
    axes = (arguments.periodic or periodic_axes(universe)).lower()
    if axes != "none" and not set(axes) <= set("xyz"):
        raise InputError(f"--periodic: expected axes such as xyz or xy, or none, found '{axes}'")

    # Without `units`, a config's bare numbers are the script's; files are read in angstrom.
    units, system = config.units or Units("kcal/mol", "angstrom"), system_of(universe)
    members = CVSet(config.build_cvs(units, system))
    for file in config.structure_files:
        check_structure(file, system)
    start = partial(check_at_start, acting=())
    batches = measure_frames(members, universe, units, [x in axes for x in "xyz"], start)

    named = ", ".join(f"{x.name} in {units.name(x.quantity) or 'no unit'}" for x in members.axes)
    row = "%d" + " %.6f" * len(members.names) + "\n"
    count, stride, kept, is_finite = 0, 1, [], True
    with progress_bar("measuring", total=len(universe.trajectory)) as bar:
        for values in batches:
            if not count:
                print(f"# {named}\n# frame {' '.join(members.names)}")
            table = np.column_stack([count + np.arange(len(values)), values])
            if sys.stdout.isatty():
                bar.clear()
            sys.stdout.write(row * len(table) % tuple(table.ravel().tolist()))
            if is_finite and not np.isfinite(values).all():
                frame, column = np.argwhere(~np.isfinite(values))[0]
                warn(f"CV '{members.names[column]}' is NaN or infinite in frame {count + frame}")
                is_finite = False
            kept.append(values[-count % stride :: stride].copy())
            count += len(values)
            if count > _MOST_KEPT * stride:
                kept, stride = [np.concatenate(kept)[::2]], 2 * stride
            bar.update(len(values))
    sys.stdout.flush()
    if arguments.trajectory or count > 1:
        print(advice(members, units, np.concatenate(kept)), file=sys.stderr)
