"""Choices and defaults that Python and the command line share. Imports nothing."""

METHODS = ("itre", "simple")
METHOD = METHODS[0]
DISCARD = 0.1
BINS = 36
ENERGY_UNIT = "kT"
