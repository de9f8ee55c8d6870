"""Turns OpenMM's force fields into the LAMMPS inputs of the peptide examples."""
