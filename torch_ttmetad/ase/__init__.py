"""TT-Metadynamics around any ASE calculator."""

try:
    import ase  # noqa: F401
except ImportError as error:
    raise ImportError("ASE is not installed: pip install '.[ase]'") from error

from .calculator import MetadynamicsCalculator
from .conformers import torsions
from .walkers import separate_walkers

__all__ = ["MetadynamicsCalculator", "separate_walkers", "torsions"]
