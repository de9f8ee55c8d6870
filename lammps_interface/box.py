"""LAMMPS's box as lattice vectors. The compiled step and Python share this one reading."""

from typing import Any

# The globals that `fill_box` takes, in its order, before the periodic directions.
BOX_GLOBALS = ("boxlo", "boxhi", "xy", "xz", "yz")


def fill_box(box: Any, low: Any, high: Any, xy: Any, xz: Any, yz: Any, periodic: Any) -> None:
    """Write into nine zeros a lattice vector a row; zero where the box is not periodic."""
    for k in range(3):
        box[4 * k] = (high[k] - low[k]) * periodic[k]
    box[3] = xy[0] * periodic[1]
    box[6] = xz[0] * periodic[2]
    box[7] = yz[0] * periodic[2]
