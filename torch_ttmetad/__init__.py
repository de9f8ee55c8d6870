"""Tensor-train metadynamics (arXiv:2603.13549) in PyTorch.

The names in `__all__` are the public surface. Subpackages are internal, except for what the
manual's Python page lists.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# In a checkout, lammps_interface/ lies beside this package; installed, it lies inside.
_checkout = Path(__file__).parent.parent
if (_checkout / "setup.cfg").is_file() and (_checkout / "lammps_interface" / "hook.py").is_file():
    __path__.append(str(_checkout))

if TYPE_CHECKING:
    from .analysis.ensemble import reweight
    from .bias.parallel import ParallelBias
    from .bias.walls import Wall
    from .cvs.base import Variable
    from .cvs.custom import TorchCV
    from .cvs.groups import RMSD, Coordination, Gyration
    from .cvs.sites import Angle, Centre, Dihedral, Distance, Position
    from .engines.langevin import run_langevin
    from .errors import InputError, MetadynamicsWarning, RunError
    from .io.export import export
    from .io.run_folder import load
    from .metadynamics import TTMetadynamics
    from .tt.settings import Sketch

__all__ = [
    "RMSD",
    "Angle",
    "Centre",
    "Coordination",
    "Dihedral",
    "Distance",
    "Gyration",
    "InputError",
    "MetadynamicsWarning",
    "ParallelBias",
    "Position",
    "RunError",
    "Sketch",
    "TTMetadynamics",
    "TorchCV",
    "Variable",
    "Wall",
    "export",
    "load",
    "reweight",
    "run_langevin",
]

# Imported on first use, so that `ttmetad --help` does not wait for torch.
_HOMES = {
    "analysis.ensemble": ["reweight"],
    "bias.parallel": ["ParallelBias"],
    "bias.walls": ["Wall"],
    "cvs.base": ["Variable"],
    "cvs.custom": ["TorchCV"],
    "cvs.groups": ["RMSD", "Coordination", "Gyration"],
    "cvs.sites": ["Angle", "Centre", "Dihedral", "Distance", "Position"],
    "engines.langevin": ["run_langevin"],
    "errors": ["InputError", "MetadynamicsWarning", "RunError"],
    "io.export": ["export"],
    "io.run_folder": ["load"],
    "metadynamics": ["TTMetadynamics"],
    "tt.settings": ["Sketch"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
