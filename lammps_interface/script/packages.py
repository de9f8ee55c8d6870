"""What the `lmp` program does for ML-IAP and KOKKOS, but the library leaves to its caller."""

import atexit
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch_ttmetad.errors import InputError, library_message
from torch_ttmetad.lammps_interface.script.commands import Command

if TYPE_CHECKING:
    from lammps import lammps

_PYTHON_MODELS = {"mliappy", "unified"}


def starts_kokkos(flags: Sequence[str]) -> bool:
    return any(a in ("-k", "-kokkos") and b == "on" for a, b in itertools.pairwise(flags))


def loads_python_model(command: Command) -> bool:
    """Whether it makes an ML-IAP style, alone or in a hybrid, whose model is written in Python."""
    if command.name not in ("pair_style", "compute"):
        return False
    styles = {word.partition("/")[0] for word in command.words}
    return "mliap" in styles and bool(_PYTHON_MODELS.intersection(command.words))


class Packages:
    """`flags` are those that `lmp` was opened with."""

    def __init__(self, lmp: "lammps", flags: Sequence[str]) -> None:
        self._lmp, self._has_kokkos = lmp, starts_kokkos(flags)
        self._is_coupled = False

    def prepare_for(self, command: Command) -> None:
        """ML-IAP is coupled only on demand, as that can crash a build made for another Python."""
        if self._is_coupled or not loads_python_model(command):
            return
        problem = (
            f"{command.origin}: ML-IAP's Python models need a LAMMPS built with ML-IAP, PYTHON and "
            "MLIAP_ENABLE_PYTHON, for this Python"
        )
        advice = "use such a build, or the model's ASE calculator in [potential]"
        for package in ("PYTHON", "ML-IAP"):
            if package not in self._lmp.installed_packages:
                raise InputError(f"{problem}, but this one lacks {package}; {advice}")
        try:
            from lammps import mliap

            mliap.activate_mliappy(self._lmp)
            if self._has_kokkos:
                mliap.activate_mliappy_kokkos(self._lmp)
        except (ImportError, OSError, AttributeError) as error:
            raise InputError(f"{problem} ({library_message(error)}); {advice}") from None
        self._is_coupled = True

    def close_lammps(self) -> None:
        self._lmp.close()
        if self._has_kokkos:  # not before the exit, since Kokkos cannot be started twice
            atexit.unregister(self._lmp.lib.lammps_kokkos_finalize)
            atexit.register(self._lmp.lib.lammps_kokkos_finalize)
