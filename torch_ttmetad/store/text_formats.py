"""HILLS and COLVAR as text, in PLUMED's formats and units."""

import math
from collections.abc import Sequence

import numpy as np

from ..bias.term import HillFile
from ..cvs.base import Axis
from ..metadynamics import TTMetadynamics
from ..units import PLUMED_UNITS, Units

BIAS_COLUMN = "ttmetad.bias"
WALLS_COLUMN = "ttmetad.walls"
# The unscaled potential U, the ladder's energy W, the factor on the forces, and what heat changed.
LADDER_COLUMNS = ("ttmetad.potential", "ttmetad.ladder", "ttmetad.scale", "ttmetad.changes")
BROKEN_BOND, CIS_PEPTIDE, MELTED = 1, 2, 4  # ttmetad.changes is their sum
Energies = Sequence[float] | np.ndarray  # one for each walker of a batch


def plumed_scales(axes: Sequence[Axis], units: Units) -> np.ndarray:
    return np.array([units.to_plumed(axis.quantity) for axis in axes])


def units_line(metad: TTMetadynamics, time_unit: str) -> bytes:
    """A comment to follow a table's header. PLUMED skips it, but would refuse an unknown SET."""

    def unit(quantity: str) -> str:
        if metad.units.is_physical(quantity):
            return str(PLUMED_UNITS.name(quantity))
        return f"{metad.units.name(quantity) or 'unnamed'} units"

    quantities = {axis.quantity for axis in metad.all_axes} - {"number"}
    named = [f"{quantity} in {unit(quantity)}" for quantity in ("energy", *sorted(quantities))]
    time = "the run's own unit" if time_unit == "time" else time_unit
    return f"# time in {time}, {', '.join(named)}\n".encode()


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
    """One text file of hills: PLUMED's HILLS, or a table with a height for each block."""

    def __init__(self, metad: TTMetadynamics, file: HillFile, first_height: int) -> None:
        self.name, factor = file.name, file.bias_factor
        self.columns, self.heights = list(file.cvs), [first_height + k for k in file.heights]
        axes = [metad.cvs.axes[k] for k in file.cvs]
        self.scales = plumed_scales(axes, metad.units)
        self.height_scale = metad.units.to_plumed("energy") / (1 - 1 / factor)
        names = [axis.name for axis in axes]
        widths = [f"{width:.10g}" for width in self.scales * file.sigma]
        biasf = f"{factor if math.isfinite(factor) else -1:.10g}"
        settings = ["multivariate false", "kerneltype gaussian"]
        if len(file.heights) <= 1:
            fields = [*(f"sigma_{name}" for name in names), "height", "biasf"]
            tail = f"{' '.join(widths)} %.10g {biasf}"
        else:
            blocks = ([metad.cvs.names[k] for k in block] for block in file.heights.values())
            fields = [f"height:{','.join(block)}" for block in blocks]
            settings += [f"sigma_{n} {w}" for n, w in zip(names, widths, strict=True)]
            settings.append(f"biasf {biasf}")
            tail = " ".join(["%.4g"] * len(fields))
        self.header = _header(names + fields, settings, axes, metad.units)
        self.template = f"%.12g{' %.10g' * len(axes)} {tail}\n"

    def lines(self, hills: np.ndarray) -> bytes:
        if not self.heights:
            return b""
        centres = (hills["values"][:, self.columns] * self.scales).tolist()
        heights = (hills["heights"][:, self.heights] * self.height_scale).tolist()
        rows = zip(hills["time"].tolist(), centres, heights, strict=True)
        return "".join(self.template % (time, *centre, *h) for time, centre, h in rows).encode()


def hills_formats(metad: TTMetadynamics) -> list[HillsFormat]:
    is_alone, columns = len(metad.bias.learning_terms()) == 1, metad.bias.height_columns()
    # HILLS is there for every bias, if only with its header. A term may take that name.
    every_cv = tuple(range(metad.bias.dimension))
    empty = HillFile("HILLS", every_cv, tuple(metad.sigma), {}, metad.bias_factor)
    formats = {"HILLS": HillsFormat(metad, empty, 0)} if every_cv else {}
    formats |= {
        file.name: HillsFormat(metad, file, columns[name].start)
        for name, term in metad.bias.named_terms().items()
        for file in term.hill_files(is_alone)
    }
    return list(formats.values())


class ColvarFormat:
    """time, every CV, the bias, then those of the walls, the ladder and the walker that apply."""

    def __init__(self, metad: TTMetadynamics, batch: int) -> None:
        axes = metad.all_axes
        self.scales = plumed_scales(axes, metad.units)
        self.energy_scale = metad.units.to_plumed("energy")
        self.has_walls, self._batched = bool(metad.walls.settings), batch > 1
        fields = [*(axis.name for axis in axes), BIAS_COLUMN, *[WALLS_COLUMN] * self.has_walls]
        fields += LADDER_COLUMNS if metad.ladder else ()
        self.fields = ["time", *fields]
        self.template = f"%.12g{' %.10g' * len(fields)}{' %d' * self._batched}\n"
        self.header = _header(fields + ["walker"] * self._batched, [], axes, metad.units)
        self.n_columns = 1 + len(fields) + self._batched

    def lines(
        self,
        time: float,
        values: np.ndarray,
        bias: Energies,
        energy: Energies,
        ladder: Sequence[np.ndarray] = (),
    ) -> bytes:
        """A row for each walker of a batch; `energy` is the bias plus the walls."""
        text = ""
        for walker, row in enumerate((values * self.scales).tolist()):
            row.append(bias[walker] * self.energy_scale)
            if self.has_walls:
                row.append((energy[walker] - bias[walker]) * self.energy_scale)
            for column, scale in zip(ladder, (self.energy_scale,) * 2 + (1, 1), strict=False):
                row.append(column[walker] * scale)
            if self._batched:
                row.append(walker)
            text += self.template % (time, *row)
        return text.encode()
