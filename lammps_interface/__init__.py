"""TT-Metadynamics in LAMMPS, through `fix external`."""

from torch_ttmetad.lammps_interface.attachment import attach, attach_potential

__all__ = ["attach", "attach_potential"]
