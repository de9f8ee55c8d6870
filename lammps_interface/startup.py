"""Starting MPI and LAMMPS."""

import inspect
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torch_ttmetad.errors import InputError, RunError
from torch_ttmetad.run.processes import Processes
from torch_ttmetad.run.processes import start_processes as start_engine_processes

if TYPE_CHECKING:
    from lammps import lammps

_INSTALL = "install this package with its extra: pip install '.[lammps]'"
_REFUSED = {
    ("-in", "-i"): "the script is the first argument of ttmetad run",
    ("-partition", "-p"): "set [walkers] count in the config",
}


def start_processes() -> Processes:
    """Also loads the MPI library, without which the LAMMPS wheel cannot be opened."""
    return start_engine_processes(extra="lammps")


def walker_flags(flags: Sequence[str], processes: Processes, define_walker: bool) -> list[str]:
    """The user's flags, with a log, a screen file and the variable `walker` for each walker."""
    result = list(flags)
    for names, advice in _REFUSED.items():
        if set(names) & set(result):
            raise InputError(f"the LAMMPS flag {names[0]} cannot be used here: {advice}")
    if processes.walkers > 1:
        defaults = {
            ("-log", "-l"): "log.lammps",
            ("-screen", "-sc"): "none" if processes.walker else "",
        }
        for names, default in defaults.items():
            if default and not set(names) & set(result):
                result += [names[0], default]
            for k, flag in enumerate(result[:-1]):
                if flag in names and result[k + 1] != "none":
                    result[k + 1] += f".{processes.walker}"
    is_given = any(a in ("-var", "-v") and b == "walker" for a, b in itertools.pairwise(result))
    if is_given and processes.walkers > 1:
        raise InputError("-var walker: this variable is set for each walker; leave the flag out")
    return (
        [*result, "-var", "walker", str(processes.walker)]
        if define_walker and not is_given
        else result
    )


def open_lammps(flags: Sequence[str], processes: Processes) -> "lammps":
    try:
        from lammps import lammps
    except ImportError:
        raise InputError(f"LAMMPS's Python module is not installed; {_INSTALL}") from None
    # The wheel ships potential files but does not tell LAMMPS where.
    potentials = Path(inspect.getfile(lammps)).parent / "share" / "lammps" / "potentials"
    if potentials.is_dir():
        os.environ.setdefault("LAMMPS_POTENTIALS", str(potentials))
    try:
        return lammps(cmdargs=list(flags), comm=processes.walker_comm)
    except OSError as error:
        raise InputError(f"LAMMPS cannot be loaded ({error}); {_INSTALL}") from None
    except Exception as error:  # the lammps module raises no narrower kind
        raise RunError(f"LAMMPS did not start with the flags {list(flags)}: {error}") from None
