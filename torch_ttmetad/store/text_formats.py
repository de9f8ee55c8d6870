"""HILLS and COLVAR as text, in PLUMED's formats and units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cvs.base import Axis
from ..metadynamics import TTMetadynamics
from ..units import Units

BIAS_COLUMN = "ttmetad.bias"
WALLS_COLUMN = "ttmetad.walls"
Energies = Sequence[float] | np.ndarray  # one for each walker of a batch


def plumed_scales(axes: Sequence[Axis], units: Units) -> np.ndarray:
    return np.array([units.to_plumed(axis.quantity) for axis in axes])


def _header(fields: list[str], settings: list[str], axes: Sequence[Axis], units: Units) -> bytes:
    for axis, scale in zip(axes, plumed_scales(axes, units), strict=True):
        for side, bound in (("min", axis.lower * scale), ("max", axis.upper * scale)):
            if axis.periodic:
                # PLUMED compares bounds as text.
                text = {math.pi: "pi", -math.pi: "-pi"}.get(bound, f"{bound:.12g}")
                settings = [*settings, f"{side}_{axis.name} {text}"]
    lines = [f"FIELDS time {' '.join(fields)}", *(f"SET {setting}" for setting in settings)]
    return "".join(f"#! {line}\n" for line in lines).encode()


class HillsFormat:
    """One HILLS file: the joint hills, or with `parallel` those along that one CV."""

    def __init__(self, metad: TTMetadynamics, parallel: int | None = None) -> None:
        source: Any = metad if parallel is None else metad.parallel_bias
        self.name = "HILLS" if parallel is None else f"HILLS.parallel.{parallel + 1}"
        self.is_used = source.height > 0
        self._columns = slice(None) if parallel is None else slice(parallel, parallel + 1)
        self._height_column = 0 if parallel is None else parallel + 1
        axes, factor = metad.cvs.axes[self._columns], source.bias_factor
        self._scales = plumed_scales(axes, metad.units)
        tempered = math.isfinite(factor)
        self._height_scale = metad.units.to_plumed("energy") / (1 - 1 / factor)
        names = [axis.name for axis in axes]
        fields = [*names, *(f"sigma_{name}" for name in names), "height", "biasf"]
        self.header = _header(
            fields, ["multivariate false", "kerneltype gaussian"], axes, metad.units
        )
        widths = "".join(f" {width:.10g}" for width in self._scales * source.sigma[self._columns])
        self._line = (
            f"%.12g{' %.10g' * len(axes)}{widths} %.10g {factor if tempered else -1:.10g}\n"
        )

    def lines(self, hills: np.ndarray) -> bytes:
        if not self.is_used:
            return b""
        centres = (hills["values"][:, self._columns] * self._scales).tolist()
        heights = (hills["heights"][:, self._height_column] * self._height_scale).tolist()
        rows = zip(hills["time"].tolist(), centres, heights, strict=True)
        return "".join(self._line % (time, *centre, h) for time, centre, h in rows).encode()


class ColvarFormat:
    """time, every CV, the bias, the walls' energy if there are walls, the walker if batched."""

    def __init__(self, metad: TTMetadynamics, batch: int) -> None:
        axes = metad.all_axes
        self.scales = plumed_scales(axes, metad.units)
        self.energy_scale = metad.units.to_plumed("energy")
        self._has_walls, self._batched = bool(metad.walls.settings), batch > 1
        fields = [*(axis.name for axis in axes), BIAS_COLUMN, *[WALLS_COLUMN] * self._has_walls]
        self._line = f"%.12g{' %.10g' * len(fields)}{' %d' * self._batched}\n"
        self.header = _header(fields + ["walker"] * self._batched, [], axes, metad.units)
        self.n_columns = 1 + len(fields) + self._batched

    def lines(self, time: float, values: np.ndarray, bias: Energies, energy: Energies) -> bytes:
        """A row for each walker of a batch; `energy` is the bias plus the walls."""
        text = ""
        for walker, row in enumerate((values * self.scales).tolist()):
            row.append(bias[walker] * self.energy_scale)
            if self._has_walls:
                row.append((energy[walker] - bias[walker]) * self.energy_scale)
            if self._batched:
                row.append(walker)
            text += self._line % (time, *row)
        return text.encode()
