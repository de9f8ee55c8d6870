"""Choices and defaults that Python and the command line share. Imports nothing."""

METHODS = ("itre", "simple")
METHOD = METHODS[0]
DISCARD = 0.1
BINS = 36
ENERGY_UNIT = "kT"
BARRIER = 3.0  # kT that must be climbed to leave a basin
STATES = 20  # in a table, a plot or a folder of structures
