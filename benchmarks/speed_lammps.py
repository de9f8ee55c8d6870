"""The rows of speed.py that time LAMMPS steps, and the plot beside Colvars."""

import contextlib
import copy
import itertools
import operator
import resource
import runpy
import statistics
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from matplotlib.figure import Figure
from recipes import EXAMPLES
from speed_torch import scattered_hills
from timing import Measure, Row, in_turn, ratio_row, seconds

from torch_ttmetad import Dihedral, Multithermal, ParallelBias, Sketch, TTMetadynamics
from torch_ttmetad.bias.blocks import RECOMMENDED_BIAS_FACTOR
from torch_ttmetad.kernels.compiled_bias import CompiledBias
from torch_ttmetad.lammps_interface import attach, attach_potential
from torch_ttmetad.lammps_interface.fixes.potential import PotentialFix
from torch_ttmetad.lammps_interface.startup import open_lammps, start_processes
from torch_ttmetad.run.processes import Processes

KT, HEIGHT = 0.0019872067 * 300, 1 / 4.184
SCRATCH = tempfile.TemporaryDirectory()
_NUMBERS = itertools.count()


def scratch_path() -> Path:
    return Path(SCRATCH.name) / str(next(_NUMBERS))


class Peptide:
    """An example's own script, with whatever `bias(lmp)` puts in place of our fix."""

    def __init__(self, system: str, bias: Any = None) -> None:
        script = (EXAMPLES / system / "in.lammps").read_text()
        before, after = script.split("fix ttmetad all external pf/callback 1 1\n")
        start_processes()
        self.lmp = open_lammps(["-screen", "none", "-log", "none", "-nocite"], Processes())
        with contextlib.chdir(EXAMPLES / system):
            self.lmp.commands_string(before)
        self.bias = bias(self.lmp) if bias else None
        self.lmp.commands_string(after.partition("\nrestart")[0] + "\nrun 0")

    def step_time(self, steps: int) -> float:
        return seconds(lambda: self.lmp.command(f"run {steps} pre no post no")) / steps

    def measure(self, steps: int) -> Measure:
        return lambda: self.step_time(steps)


def cv_tables(system: str, count: int | None = None) -> list[dict[str, Any]]:
    return list(tomllib.loads((EXAMPLES / system / "config.toml").read_text())["cv"][:count])


def new_bias(system: str, count: int | None = None, **options: Any) -> TTMetadynamics:
    tables = cv_tables(system, count)
    cvs = [Dihedral(cv["name"], [atom - 1 for atom in cv["atoms"]]) for cv in tables]
    hills = {"height": HEIGHT, "bias_factor": 8} | options
    return TTMetadynamics(cvs, [cv["sigma"] for cv in tables], kT=KT, **hills)


def all_pairs(system: str, **options: Any) -> TTMetadynamics:
    """As in the example's config.toml."""
    return new_bias(
        system,
        height=0,
        bias_factor=RECOMMENDED_BIAS_FACTOR,
        parallel_bias=ParallelBias(blocks="pairs"),
        **options,
    )


def ours(system: str, metad: TTMetadynamics, pace: int = 500) -> Peptide:
    return Peptide(
        system, lambda lmp: attach(lmp, metad, scratch_path(), pace=pace, progress=False)
    )


def filled(system: str, metad: TTMetadynamics, hills: int, pace: int) -> TTMetadynamics:
    """After this many more hills of real dynamics."""
    peptide = ours(system, metad, pace)
    peptide.step_time(hills * pace)
    peptide.lmp.close()
    return metad


def colvars(system: str, pace: int, count: int | None = None, grid: bool = False) -> Peptide:
    tables, text = cv_tables(system, count), "colvarsTrajFrequency 0\ncolvarsRestartFrequency 0\n"
    for cv in tables:
        groups = "".join(
            f"group{k + 1} {{\natomNumbers {a}\n}}\n" for k, a in enumerate(cv["atoms"])
        )
        limits = "lowerBoundary -180\nupperBoundary 180\n" * grid
        text += f"colvar {{\nname {cv['name']}\nwidth 5\n{limits}dihedral {{\n{groups}}}\n}}\n"
    text += (
        f"metadynamics {{\ncolvars {' '.join(cv['name'] for cv in tables)}\nhillWeight {HEIGHT}\n"
        f"gaussianSigmas {' '.join(str(cv['sigma'] * 57.29578) for cv in tables)}\n"
        f"newHillFrequency {pace}\nwellTempered on\nbiasTemperature 2100\n"
        f"useGrids {'on' if grid else 'off'}\n}}\n"
    )
    path = scratch_path()
    path.write_text(text)
    return Peptide(
        system, lambda lmp: lmp.command(f"fix peer all colvars {path} output {path}.out")
    )


def _rank_20(count: int) -> TTMetadynamics:
    return new_bias("aib9", count, sketch=Sketch(max_rank=20))


def step_times(biased: Peptide, plain: Peptide, steps: int, turn: int = 500) -> tuple[float, float]:
    """In short turns from the same coordinates, since a plain step's cost depends on them."""
    turns, times = max(1, steps // turn), []
    for _ in range(turns):
        for name in ("x", "v"):
            plain.lmp.scatter_atoms(name, 1, 3, biased.lmp.gather_atoms(name, 1, 3))
        times.append([peptide.step_time(steps // turns) for peptide in (biased, plain)])
    ours, theirs = map(statistics.mean, zip(*times, strict=True))
    return ours, theirs


def added_cost(biased: Peptide, plain: Peptide, steps: int) -> float:
    return operator.sub(*step_times(biased, plain, steps))


def many_cvs(repeats: int) -> Iterator[Row]:
    peer, plain = colvars("aib9", pace=1), Peptide("aib9")
    peer.step_time(4000 - 10 * (repeats + 2))
    metad = filled("aib9", _rank_20(14), 4000, pace=1)
    # In all, through a whole cycle of pending hills and one compression.
    biased, steps = ours("aib9", metad), 500 * metad.compress_every // repeats
    costs = in_turn(
        repeats, lambda: added_cost(biased, plain, steps), lambda: added_cost(peer, plain, 20)
    )
    what = "added cost of a step, 14 dihedrals, rank 20 / gridless Colvars with 4,000 hills"
    yield ratio_row(what, *costs, f"; rank {max(metad.ranks)}")


def blocks(repeats: int) -> Iterator[Row]:
    """The examples' recipe. Each repeat has 100 hills, after which Python has a turn."""
    for system, warm_up in (("ditryptophan", 300_000), ("aib9", 100_000)):
        metad = all_pairs(system)
        biased, plain = ours(system, metad), Peptide(system)
        biased.step_time(warm_up)
        times = [step_times(biased, plain, 50_000, turn=2500) for _ in range(repeats)]
        count = metad.bias.named_terms()["parallel"].n_components
        what = f"{system}, {count} pairs, biased step / plain step"
        yield ratio_row(what, *map(list, zip(*times, strict=True)))


def ladder(repeats: int) -> Iterator[Row]:
    metad = all_pairs("aib9", multithermal=Multithermal(max_kT=2.5 * KT))
    biased, plain = ours("aib9", metad), Peptide("aib9")
    biased.step_time(30_000)
    times = [step_times(biased, plain, 20_000, turn=2500) for _ in range(repeats)]
    what = "aib9, 91 pairs and a ladder, biased step / plain step"
    yield ratio_row(what, *map(list, zip(*times, strict=True)))


def blocks_over_time(repeats: int) -> Iterator[Row]:
    metad, states, memory = all_pairs("aib9"), [], []
    for batches in (1, 49):
        for _ in range(batches):
            for walkers in scattered_hills(2000, 14).split(40):
                metad.deposit(walkers)
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
        states.append(copy.deepcopy(metad))
    kernels = [CompiledBias(state.bias, state.walls, 14) for state in states]
    points = scattered_hills(20_000, 14).numpy()
    early, late = in_turn(
        repeats, *(lambda k=k: seconds(lambda: k(points)) / len(points) for k in kernels)
    )
    more = f"; peak memory {memory[1]:.0f} / {memory[0]:.0f} MB"
    yield ratio_row("91 blocks after 100,000 hills / after 2,000", late, early, more)


def alanine(repeats: int) -> Iterator[Row]:
    """The checks thin out as a run goes on, so the example is timed at both ends."""
    system = "alanine_dipeptide"
    pair, plain = ours(system, all_pairs(system)), Peptide(system)
    others = ours(system, new_bias(system)), colvars(system, 500, grid=True)
    early = in_turn(repeats, *(each.measure(100_000) for each in (plain, pair, *others)))
    pair.step_time(2_500_000 - pair.lmp.extract_global("ntimestep"))
    late = in_turn(2 * repeats, pair.measure(100_000), plain.measure(100_000))
    yield ratio_row("alanine dipeptide, one pair, biased step / plain step, after 5 ns", *late)
    names = ("the same in the first ns", "joint hills then", "Colvars with a grid then")
    for name, times in zip(names, early[1:], strict=True):
        yield ratio_row(name, times, early[0])


def ditryptophan(repeats: int) -> Iterator[Row]:
    system = "ditryptophan"
    metad = filled(system, new_bias(system, parallel_bias=True), 2700, pace=20)
    biased, plain = ours(system, metad), Peptide(system)
    # One whole cycle of pending hills, with its compression.
    times = step_times(biased, plain, 500 * metad.compress_every, turn=5000)
    what, rank = "ditryptophan, single CVs and joint hills, biased / plain step", max(metad.ranks)
    yield ratio_row(what, [times[0]], [times[1]], f"; rank {rank}")


def million_hills(repeats: int) -> Iterator[Row]:
    system, states, memory = "trialanine", [], []
    centres, metad = scattered_hills(10_000, 6), new_bias(system, sketch=Sketch(max_rank=10))
    for batches in (1, 99):
        for _ in range(batches):
            metad.deposit(centres + 0.1 * torch.randn_like(centres))
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
        states.append(copy.deepcopy(metad))
    peptides = [ours(system, state) for state in states]
    early, late = in_turn(repeats, *(peptide.measure(50_000) for peptide in peptides))
    more = f"; peak memory {memory[1]:.0f} / {memory[0]:.0f} MB"
    yield ratio_row("a step after 1,000,000 hills / after 10,000, rank 10", late, early, more)


def learned_potential(repeats: int) -> Iterator[Row]:
    """The ANI example, with a stopwatch around the potential."""
    folder = EXAMPLES / "ani_dipeptide"
    potential = runpy.run_path(str(folder / "ani.py"))["build"]()
    start_processes()
    lmp = open_lammps(["-screen", "none", "-log", "none"], Processes())
    with contextlib.chdir(folder):
        lmp.commands_string((folder / "in.lammps").read_text().partition("\nthermo_style")[0])
    attach_potential(lmp, potential, energy_unit="hartree")
    attach(lmp, new_bias("alanine_dipeptide"), scratch_path(), pace=50, progress=False)
    # All of a step that is not the potential's callback counts against the bias.
    apply, inside = PotentialFix._apply, [0.0]

    def timed(*arguments: Any) -> None:
        inside[0] += seconds(lambda: apply(*arguments))

    def shares() -> tuple[float, float]:
        inside[0] = 0.0
        whole = seconds(lambda: lmp.command("run 200 pre no post no"))
        return (whole - inside[0]) / 200, whole / 200

    with mock.patch.object(PotentialFix, "_apply", timed):
        lmp.command("run 50")
        times = [shares() for _ in range(repeats)]
    what = "ANI-1ccx, a hill every 50 steps: all but the potential / whole step"
    yield ratio_row(what, *map(list, zip(*times, strict=True)))


def draw_costs(path: Path) -> None:
    """The added cost of a step of AIB9 against hills and against CVs."""
    plain = Peptide("aib9")

    def added(peptide: Peptide, steps: int) -> float:
        return 1e6 * statistics.median(in_turn(3, lambda: added_cost(peptide, plain, steps))[0])

    def peer_costs(count: int, hills: list[int]) -> list[float]:
        peer, costs = colvars("aib9", 1, count), []
        for wanted in hills:
            peer.step_time(wanted - 25 - peer.lmp.extract_global("ntimestep"))
            costs.append(added(peer, 10))
        return costs

    def our_costs(count: int, hills: list[int]) -> list[float]:
        metad, costs = _rank_20(count), []
        for wanted in hills:
            peptide = ours("aib9", filled("aib9", metad, wanted - metad.n_hills, 1))
            with peptide.bias:
                costs.append(added(peptide, 4000))
        return costs

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_hills, by_cvs = figure.subplots(1, 2, sharey=True)
    few, many, counts = [250, 1000, 4000], [250, 1000, 4000, 16_000], [2, 6, 10, 14]
    by_hills.loglog(few, peer_costs(14, few), "o-", color="C1", label="Colvars, no grid")
    by_hills.loglog(many, our_costs(14, many), "o-", color="C0", label="torch-ttmetad, rank 20")
    by_hills.set(xlabel="hills deposited (14 CVs)", ylabel="added cost of a step (µs)")
    by_hills.legend(frameon=False)
    for costs, colour in ((peer_costs, "C1"), (our_costs, "C0")):
        by_cvs.semilogy(counts, [costs(count, [1000])[0] for count in counts], "o-", color=colour)
    by_cvs.set(xlabel="CVs (1,000 hills)", xticks=counts)
    figure.savefig(path, dpi=110)
