"""TT-Metadynamics in OpenMM, as a PythonForce."""

try:
    from openmm import PythonForce  # noqa: F401
except ImportError as error:
    raise ImportError("OpenMM 8.6 or later is not installed: pip install '.[openmm]'") from error

from .force import MetadynamicsForce

__all__ = ["MetadynamicsForce"]
