"""Metastable states. Each CV is cut at its barriers, and a state is one basin of every CV."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...cvs.base import Axis, CollectiveVariable
from ...errors import InputError
from ...io.files import PathLike
from ...store.run_folder import RunFolder
from ..defaults import BARRIER, STATES
from ..free_energies import shortened
from ..histograms import bin_centres, cell_indices, free_energy_of, log_ratio_error, spread_error
from .basins import FEW_ARRIVALS, HIGHEST_BASIN, VAGUE, find_floors
from .regions import name_units
from .sample import Sample
from .structures import write_typical_frames

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from MDAnalysis import Universe

_MOST_STATES = 1000
_RANKED = 10  # the lowest states, whose sampling is checked
# The higher a dip lies, the more frames its lowest bin needs, or stray ones would make states.
_FEW_FRAMES, _MANY_FRAMES = 5, 50


@dataclass(frozen=True)
class State:
    """A metastable state: one basin of each CV.

    Attributes:
        region: `{name: (low, high)}`, as `Ensemble.free_energy_difference` takes it.
        centre: `{name: value}`: the mean of each CV in the state.
        free_energy: Above the lowest state, in kT unless another unit was asked for.
        error: The standard error of that. The lowest state has the error of its population.
        population: The state's share of the unbiased ensemble.
        visits: How many separate times a walker was in it.
        round_trips: How often a walker came to it from the lowest state, or went back if that is
            fewer. With fewer than 5 the error cannot be trusted. The lowest state has its visits.
    """

    region: dict[str, tuple[float, float]]
    centre: dict[str, float]
    free_energy: float
    error: float
    population: float
    visits: int
    round_trips: int


class States(list[State]):
    """A list of the lowest 1,000 `State`s at most, from `Ensemble.states`. It prints as a table.

    Attributes:
        energy_unit (str): Of the states' free energies and errors.
        warnings (list[str]): Why the states cannot be ranked, if they cannot.
    """

    def __init__(
        self,
        states: Sequence[State],
        energy_unit: str,
        warnings: list[str],
        folder: RunFolder,
        widths: dict[str, float],
    ) -> None:
        super().__init__(states)
        self.energy_unit, self.warnings = energy_unit, warnings
        self._folder, self._widths = folder, widths

    def _parts(self, count: int) -> tuple[str, list[str], list[list[str]], str]:
        """A table's units, the CVs that tell states apart, its numbers, and what it leaves out."""
        names = [
            name
            for name, first in self[0].region.items()
            if any(s.region[name] != first for s in self)
        ] or list(self[0].region)
        axes = [axis for axis in self._folder.axes if axis.name in names]
        units = [f"free energy and its standard error in {self.energy_unit}"]
        units += name_units(axes, self._folder.empty_metad.units)
        digits = 4 if self.energy_unit == "eV" else 6 if self.energy_unit == "hartree" else 2
        rows = [
            [
                *(str(k), f"{s.free_energy:.{digits}f}", f"{s.error:.{digits}f}"),
                *(f"{s.population:.3g}", str(s.visits), str(s.round_trips)),
            ]
            for k, s in enumerate(self[:count], 1)
        ]
        notes = []
        if alike := [name for name in self[0].region if name not in names]:
            notes.append(f"one basin only: {shortened(alike)}")
        if count < len(self):
            rest = max(0.0, 1 - sum(state.population for state in self[:count]))
            notes.append(f"higher states hold {rest:.1%} of the population")
        return ", ".join(units), names, rows, "; ".join(notes)

    def table(self, count: int = STATES) -> str:
        """The states as `ttmetad states` prints them.

        Args:
            count: Of the lowest states to list.

        Returns:
            Lines of text, with a row for each state.
        """
        units, names, rows, note = self._parts(count)
        rows.insert(0, ["# state", "free_energy", "error", "population", "visits", "round_trips"])
        rows[0] += ["region", *[""] * (len(names) - 1)]
        for row, state in zip(rows[1:], self, strict=False):
            row += ["{}={:.4g}:{:.4g}".format(name, *state.region[name]) for name in names]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([f"# {units}; {note}" if note else f"# {units}", *lines])

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self, count: int = STATES) -> str:
        units, names, rows, note = self._parts(count)
        header = ["State", "Free energy", "Error", "Population", "Visits", "Round trips", *names]
        lines = ["".join(f"<th>{escape(title)}</th>" for title in header)]
        for row, state in zip(rows, self, strict=False):
            cells = [f"<td>{cell}</td>" for cell in row]
            for name in names:
                span = "{:.4g} to {:.4g}".format(*state.region[name])
                cells.append(f'<td title="{span}">{state.centre[name]:.3g}</td>')
            lines.append("".join(cells))
        caption = "; ".join(
            filter(None, ["Each CV's column has its mean in the state", units, note])
        )
        table = "".join(f"<tr>{line}</tr>" for line in lines)
        return (
            f'<div class="table"><table>{table}</table></div><p class="note">{escape(caption)}.</p>'
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the free energies of the 20 lowest states, with whiskers of two errors.

        Args:
            ax: Matplotlib's axes to draw on; by default those of a new pyplot figure.

        Returns:
            The axes.
        """
        from .. import plots  # matplotlib takes a while to import

        return plots.draw_states(ax or plots.new_panel(), self)

    def write_structures(
        self,
        out: PathLike,
        trajectory: "PathLike | Universe",
        topology: PathLike | None = None,
        *,
        count: int = STATES,
        cvs: Sequence[CollectiveVariable] | None = None,
    ) -> list[Path | None]:
        """Write for each state the frame of a trajectory that lies nearest to its centre.

        Args:
            out: A folder for state-1.pdb, state-2.pdb and so on. They are extended XYZ files if
                the topology has no residues. A different file of such a name is never replaced.
            trajectory: A file of this system, such as ASE's `.traj`, or an MDAnalysis Universe.
            topology: A structure file, if the trajectory's file does not name its atoms.
            count: Of the lowest states to write.
            cvs: As in `Ensemble.weigh_trajectory`.

        Returns:
            The file of each state, or None with a warning if no frame lies in it.
        """
        return write_typical_frames(
            self[:count], self._widths, self._folder, Path(out), trajectory, topology, cvs
        )


@dataclass(frozen=True)
class _Division:
    """One CV's basins, and for each frame its basin and the last whose core it was in, or -1."""

    ranges: list[tuple[float, float]]
    floors: np.ndarray
    basin: np.ndarray
    last_core: np.ndarray


def _divide(
    sample: Sample, column: int, edges: np.ndarray, barrier: float, order: np.ndarray
) -> _Division:
    """`order` lists the frames walker by walker."""
    axis, values, count = sample.axes[column], sample.values[:, column], len(edges) - 1
    bins, centres = cell_indices([axis], values[:, None], [edges]), bin_centres(edges)
    depth = free_energy_of(sample.sums(bins, count))
    frames = np.bincount(bins + 1, minlength=count + 1)[1:]
    is_sure = (frames >= _MANY_FRAMES) & ~(sample.errors(bins, count, spread_error) > VAGUE)
    may_be_floor = (is_sure & np.isfinite(depth)) | (depth < BARRIER)
    may_be_floor |= (frames >= _FEW_FRAMES) & (depth < HIGHEST_BASIN)
    floors, cores = find_floors(depth, axis.periodic, may_be_floor, barrier)

    is_ring = axis.periodic and len(floors) > 1
    cuts = []
    for left, right in zip(floors, floors[1:] + [floors[0] + count] * is_ring, strict=False):
        between = depth[np.arange(left, right) % count]
        top = left + np.flatnonzero(between == between.max()).mean()  # mid-gap, if there is a gap
        cuts.append(float(centres[0] + top * (edges[1] - edges[0])))
    if is_ring:
        start = cuts[-1] - axis.span
        basin = np.searchsorted(cuts[:-1], (values - start) % axis.span + start, side="right")
        ends = _wrapped(axis, np.array([cuts[-1], *cuts])).tolist()
    else:
        basin = np.where(bins < 0, -1, np.searchsorted(cuts, values, side="right"))
        highest = edges[-1] if np.isfinite(axis.span) else np.nextafter(edges[-1], np.inf)
        ends = [float(edges[0]), *cuts, float(highest)]

    # A walker that lingers on a barrier stays with the basin that it came from.
    core = cores[bins[order]]
    is_news = (core >= 0) | (np.diff(sample.walker[order], prepend=-1) != 0)
    last_core = core[np.maximum.accumulate(np.where(is_news, np.arange(len(core)), 0))]
    ranges = list(itertools.pairwise(ends))
    return _Division(ranges, centres[floors], basin.astype(np.int32), last_core.astype(np.int32))


def _count_visits(
    states: np.ndarray, walker: np.ndarray, n_states: int
) -> tuple[np.ndarray, np.ndarray]:
    """The visits of each state, and its round trips from state 0. Frames go walker by walker."""
    is_new = (np.diff(states, prepend=-1) != 0) | (np.diff(walker, prepend=-1) != 0)
    states, walker = states[is_new], walker[is_new]
    visits, trips = np.bincount(states, minlength=n_states), []
    for own, who in ((states, walker), (states[::-1], walker[::-1])):  # out, and back
        begins = (own == 0) | (np.diff(who, prepend=-1) != 0)
        outing = np.cumsum(begins) - 1
        reached = np.unique((outing * n_states + own)[(own[begins] == 0)[outing]]) % n_states
        trips.append(np.bincount(reached, minlength=n_states))
    return np.maximum(visits, 1), np.minimum(*trips)


def _doubts(
    population: np.ndarray, visits: np.ndarray, trips: np.ndarray, errors: np.ndarray
) -> list[str]:
    doubts = []
    lowest, rare = population[:STATES].sum(), population[visits < FEW_ARRIVALS].sum()
    if len(population) > STATES and (lowest < 0.5 or rare > 0.2):
        doubts.append(
            f"the states are too many to rank: of {len(population):,}, the lowest {STATES} hold "
            f"{lowest:.0%} of the population, and those with fewer than {FEW_ARRIVALS} visits "
            f"hold {rare:.0%}; choose fewer CVs"
        )
    is_doubtful = (trips[: len(errors)] < FEW_ARRIVALS) | (errors > VAGUE)
    if seldom := [str(k + 2) for k in np.flatnonzero(is_doubtful[1:_RANKED])]:
        doubts.append(
            f"too seldom visited to be ranked: state {shortened(seldom, _RANKED)}. With fewer than "
            f"{FEW_ARRIVALS} round trips from the lowest state, or an error over {VAGUE:g} kT, a "
            "free energy may be off by far more than its error; run longer"
        )
    return doubts


def _wrapped(axis: Axis, values: np.ndarray) -> np.ndarray:
    return (values - axis.lower) % axis.span + axis.lower if axis.periodic else values


def find_states(
    sample: Sample, bins: int, barrier: float, folder: RunFolder, unit: str, kT: float
) -> States:
    """`kT` is the thermal energy in `unit`."""
    order = np.argsort(sample.walker, kind="stable")[np.count_nonzero(sample.walker < 0) :]
    divisions = [_divide(sample, k, e, barrier, order) for k, e in enumerate(sample.edges(bins))]
    codes = np.zeros(len(sample.weights), dtype=np.int64)
    is_within, is_settled = np.ones(len(codes), dtype=bool), np.ones(len(order), dtype=bool)
    for division in divisions:
        is_within &= division.basin >= 0
        if len(division.ranges) > 1:
            if codes.max() > 2**40:  # many CVs would overflow
                codes = np.unique(codes, return_inverse=True)[1]
            codes = codes * len(division.ranges) + np.maximum(division.basin, 0)
            is_settled &= division.basin[order] == division.last_core
    if not sample.weights[is_within].any():
        raise InputError("no frame lies within the bounds of all these CVs at once")
    _, examples, labels = np.unique(codes[is_within], return_index=True, return_inverse=True)
    totals = np.bincount(labels, sample.weights[is_within])
    ranking = np.argsort(-totals, kind="stable")
    state = np.full(len(codes), -1)
    state[is_within] = np.argsort(ranking)[labels]
    totals, examples = totals[ranking], np.flatnonzero(is_within)[examples[ranking]]
    settled = order[is_settled & is_within[order]]
    visits, trips = _count_visits(state[settled], sample.walker[settled], len(totals))
    population = totals / totals.sum()

    count = min(_MOST_STATES, int(np.count_nonzero(totals)))
    state = np.minimum(state, count)  # one more cell for all the rest
    errors = sample.errors(state, count + 1, _state_errors)
    centres, widths = {}, {}
    for axis, values, division in zip(sample.axes, sample.values.T, divisions, strict=True):
        offsets = axis.shortest(values - division.floors[division.basin])
        means = sample.sums(state, count + 1, offsets)[:count] / totals[:count]
        centres[axis.name] = _wrapped(
            axis, division.floors[division.basin[examples[:count]]] + means
        )
        widths[axis.name] = float(np.sqrt(np.average(offsets**2, weights=sample.weights))) or 1.0
    states = [
        State(
            {
                a.name: d.ranges[d.basin[examples[k]]]
                for a, d in zip(sample.axes, divisions, strict=True)
            },
            {name: float(centre[k]) for name, centre in centres.items()},
            float(np.log(totals[0]) - np.log(totals[k])) * kT,
            float(errors[k]) * kT,
            float(population[k]),
            int(visits[k]),
            int(trips[k]),
        )
        for k in range(count)
    ]
    return States(states, unit, _doubts(population, visits, trips, errors[:count]), folder, widths)


def _state_errors(sums: np.ndarray) -> np.ndarray:
    """Against the lowest state, which has the error of its share."""
    errors = log_ratio_error(sums, sums[:, 0])
    errors[0] = log_ratio_error(sums[:, :1], sums.sum(1))[0]
    return errors
