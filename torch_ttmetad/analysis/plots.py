"""Drawing free energies."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..cvs.base import Axis
from ..errors import InputError
from ..io.files import replacing
from ..units import Units
from .histograms import PMF

CEILING = 20.0  # kT; higher values would flatten the part that matters
BLUE = "#1f5fa8"


def axis_label(axis: Axis, units: Units) -> dict[str, Any]:
    """For set_xlabel and set_ylabel. A name with dollars in it is still a name."""
    unit = units.name(axis.quantity)
    text = f"{axis.name} ({unit})" if unit else axis.name
    return {"text": text, "parse_math": False}


def _ceiling(pmf: PMF) -> float:
    return min(CEILING * pmf.kT, max(pmf.kT, pmf.free_energy[np.isfinite(pmf.free_energy)].max()))


def draw_curve(panel: Any, pmf: PMF, units: Units, label: str | None = None) -> None:
    """With a band of two standard errors."""
    x, values = pmf.centres[0], np.where(np.isfinite(pmf.free_energy), pmf.free_energy, np.nan)
    band = 2 * np.minimum(pmf.error, CEILING * pmf.kT)
    panel.fill_between(x, values - band, values + band, color=BLUE, alpha=0.2, linewidth=0)
    panel.plot(x, values, color=BLUE, marker=".", markersize=3, label=label)
    panel.xaxis.label.set(**axis_label(pmf.axes[0], units))
    half_bin = (x[1] - x[0]) / 2
    panel.set(xlim=(x[0] - half_bin, x[-1] + half_bin), ylim=(-0.5 * pmf.kT, 1.1 * _ceiling(pmf)))
    panel.set_ylabel(f"free energy ({pmf.energy_unit})")


def draw_map(panel: Any, pmf: PMF, units: Units) -> None:
    """Unvisited bins are grey."""
    panel.set_facecolor("#e4e4e4")
    values = np.ma.masked_invalid(pmf.free_energy).T
    mesh = panel.pcolormesh(*pmf.centres, values, vmin=0, vmax=_ceiling(pmf), rasterized=True)
    extend = "max" if values.max() > CEILING * pmf.kT else "neither"
    panel.figure.colorbar(mesh, ax=panel, label=f"free energy ({pmf.energy_unit})", extend=extend)
    panel.xaxis.label.set(**axis_label(pmf.axes[0], units))
    panel.yaxis.label.set(**axis_label(pmf.axes[1], units))


def plot_format(path: Path) -> str:
    kind = path.suffix[1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: expected a name that ends in .png, .pdf or .svg")
    return kind


def save_pmf(pmf: PMF, units: Units, path: Path) -> None:
    figure = Figure(figsize=(5.6, 4.4), layout="constrained")
    (draw_curve if len(pmf.axes) == 1 else draw_map)(figure.subplots(), pmf, units)
    with replacing(path) as stream:
        figure.savefig(stream, format=plot_format(path), dpi=150)
