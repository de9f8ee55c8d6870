"""What can be exported. Imports nothing heavy, since the command line lists these."""

from enum import StrEnum

INPUTS = ("cvs", "positions")
DEFAULT_INPUT = INPUTS[0]


class Preset(StrEnum):
    PLUMED = "plumed"
    OPENMM = "openmm"
    OPENMM_PERIODIC = "openmm-periodic"
    METATOMIC = "metatomic"
