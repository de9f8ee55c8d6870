"""Modules that are not where their names say."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

_CHECKOUT = Path(__file__).parent.parent
# A pickle names the module of each class in it, so these names of earlier releases stay.
_MOVED = {
    "runtime": "run",
    "runtime.adapter": "forces.adapter",
    "runtime.bias_source": "run.source",
    "runtime.langevin": "langevin",
    "runtime.schedule": "run.schedule",
}


class _Finder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        if package != __package__:
            return None
        if inner in _MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        # Installed, lammps_interface/ lies inside this package; in a checkout, it lies beside it.
        if inner == "lammps_interface" and (_CHECKOUT / "setup.cfg").is_file():
            return PathFinder.find_spec(name, [str(_CHECKOUT)])
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default will do."""

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(f".{_MOVED[module.__name__.partition('.')[2]]}", __package__)
        vars(module)["__getattr__"] = lambda name: getattr(home, name)


def install_finder() -> None:
    sys.meta_path.append(_Finder())
