"""Drawing free energies."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..cvs.base import Axis
from ..errors import InputError
from ..io.files import replacing
from ..units import Units
from .defaults import STATES
from .histograms import PMF
from .landscape.basins import FEW_ARRIVALS

if TYPE_CHECKING:
    from .landscape.paths import FreeEnergyPath
    from .landscape.states import States

CEILING = 20.0  # kT; higher values would flatten the part that matters
BLUE, RED, GREY = "#1f5fa8", "#d62728", "#e4e4e4"
_FIGURE: dict[str, Any] = {"figsize": (5.6, 4.4), "layout": "constrained"}


def new_panel() -> Axes:
    """Through pyplot, so that a notebook shows it."""
    from matplotlib import pyplot

    return pyplot.figure(**_FIGURE).add_subplot()


def axis_label(axis: Axis, units: Units) -> dict[str, Any]:
    """For set_xlabel and set_ylabel. A name with dollars in it is still a name."""
    unit = units.name(axis.quantity)
    text = f"{axis.name} ({unit})" if unit else axis.name
    return {"text": text, "parse_math": False}


def draw_pmf(panel: Axes, pmf: PMF, label: str | None = None, needed: float = 0.0) -> Axes:
    """A curve with a band of two standard errors, or a map. It reaches as high as is `needed`."""
    highest = max(pmf.kT, pmf.free_energy[np.isfinite(pmf.free_energy)].max())
    ceiling = min(max(CEILING * pmf.kT, needed), highest)
    units, energy = Units(length=pmf.length_unit), f"free energy ({pmf.energy_unit})"
    panel.xaxis.label.set(**axis_label(pmf.axes[0], units))
    limits = [(1.5 * x[0] - 0.5 * x[1], 1.5 * x[-1] - 0.5 * x[-2]) for x in pmf.centres]
    if len(pmf.axes) == 1:
        x, values = pmf.centres[0], np.where(np.isfinite(pmf.free_energy), pmf.free_energy, np.nan)
        band = 2 * np.minimum(pmf.error, CEILING * pmf.kT)
        panel.fill_between(x, values - band, values + band, color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(x, values, color=BLUE, marker=".", markersize=3, label=label)
        panel.set(xlim=limits[0], ylim=(-0.5 * pmf.kT, 1.1 * ceiling), ylabel=energy)
        return panel

    # Unvisited bins count as higher than every contour, and leave the grey ground bare.
    levels = np.asarray(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(0, ceiling))
    values = np.minimum(pmf.free_energy, 1.25 * levels[-1])
    lines = []
    for k, (axis, x) in enumerate(zip(pmf.axes, pmf.centres, strict=True)):
        # One more bin on each side carries the contours to the edge.
        values = values.take(range(-1, len(x) + 1), k, mode="wrap" if axis.periodic else "clip")
        lines.append(np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]])
    filled = panel.contourf(*lines, values.T, levels)
    panel.contour(*lines, values.T, levels[1:-1], colors="black", linewidths=0.3, alpha=0.5)
    panel.figure.colorbar(filled, ax=panel, label=energy)
    panel.set(facecolor=GREY, xlim=limits[0], ylim=limits[1])
    panel.yaxis.label.set(**axis_label(pmf.axes[1], units))
    return panel


def draw_path(panel: Axes, path: "FreeEnergyPath") -> Axes:
    pmf, points, top = path.pmf, path.points, path.free_energy.argmax()
    first = tuple(np.abs(x - at).argmin() for x, at in zip(pmf.centres, points[0], strict=True))
    heights = path.free_energy + pmf.free_energy[first]
    draw_pmf(panel, pmf, needed=1.1 * heights[top])
    steps = np.abs(np.diff(points, axis=0)) / [x[1] - x[0] for x in pmf.centres]
    if len(pmf.axes) == 1:
        points = np.column_stack([points, heights])
    for piece in np.split(points, np.flatnonzero(steps.max(1) > 1.5) + 1):  # at periodic boundaries
        panel.plot(*piece.T, color=RED)
    panel.plot(*points[[0, -1]].T, "o", color=RED, markeredgecolor="white")
    panel.plot(*points[top], "*", color=RED, markeredgecolor="white", markersize=15)
    doubt = ", not to be trusted" if path.warnings else ""
    panel.set_title(f"barrier {path.barrier:.3g} ± {path.error:.2g} {pmf.energy_unit}{doubt}")
    return panel


def draw_states(panel: Axes, states: "States") -> Axes:
    rows = [(k, s.free_energy, 2 * s.error, s.round_trips) for k, s in enumerate(states, 1)]
    number, height, whisker, trips = np.array(rows[:STATES]).T
    seldom = (trips < FEW_ARRIVALS) & (number > 1)
    panel.errorbar(number[~seldom], height[~seldom], whisker[~seldom], fmt="o", color=BLUE)
    if seldom.any():
        label = f"fewer than {FEW_ARRIVALS} round trips"
        panel.errorbar(number[seldom], height[seldom], whisker[seldom], fmt="x", c=RED, label=label)
        panel.legend(frameon=False)
    panel.set(xlabel="state", ylabel=f"free energy ({states.energy_unit})", xticks=number)
    return panel


def plot_format(path: Path) -> str:
    kind = path.suffix[1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: expected a name that ends in .png, .pdf or .svg")
    return kind


def save_plot(draw: Callable[[Axes], Axes], path: Path) -> None:
    figure = Figure(**_FIGURE)
    draw(figure.add_subplot())
    with replacing(path) as stream:
        figure.savefig(stream, format=plot_format(path), dpi=150)
