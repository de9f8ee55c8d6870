"""Whether LAMMPS runs what the bias assumes. These run at set-up, or rarely."""
