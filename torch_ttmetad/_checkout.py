"""Installed, lammps_interface/ lies inside this package; in a checkout, it lies beside it."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_CHECKOUT = Path(__file__).parent.parent


class _Finder:
    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        if name != f"{__package__}.lammps_interface":
            return None
        return PathFinder.find_spec(name, [str(_CHECKOUT)])


def find_lammps_interface() -> None:
    if (_CHECKOUT / "setup.cfg").is_file():
        sys.meta_path.append(_Finder)
