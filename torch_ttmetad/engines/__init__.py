"""What all engines share, and the adapters other than that of LAMMPS."""
