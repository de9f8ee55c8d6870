"""TT-Metadynamics around any ASE calculator."""

try:
    import ase  # noqa: F401
except ImportError as error:
    raise ImportError("ASE is not installed: pip install '.[ase]'") from error

from .calculator import MetadynamicsCalculator

__all__ = ["MetadynamicsCalculator"]
