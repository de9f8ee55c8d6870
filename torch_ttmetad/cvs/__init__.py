"""Collective variables. Each owns its name, bounds and periodicity."""
