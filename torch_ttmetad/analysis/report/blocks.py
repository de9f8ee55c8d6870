"""Where the blocks of a parallel bias spend their time."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from ...errors import abridged
from ...io.progress import progress_bar
from ..plots import BLUE, GREY
from ..weights import WeightedRun

_MOST_BARS = 15
_MOST_TICKS = 32
_SAMPLES = 4000


class BlockShares(NamedTuple):
    blocks: list[tuple[int, ...]]
    labels: list[str]
    shares: np.ndarray  # of the force, averaged over the kept frames; they sum to 1
    errors: np.ndarray  # standard, from the sampling of the hills


def block_shares(run: WeightedRun) -> BlockShares | None:
    """Each sampled hill is held against the bias that it fell on. None for one block or none."""
    empty, hills = run.folder.empty_metad, run.hills
    term: Any = empty.bias.named_terms().get("parallel")
    first, last = int(run.frames.hills_seen[0]), min(int(run.frames.hills_seen[-1]), len(hills) - 1)
    if term is None or not term.has_blocks or term.n_components < 2 or first > last:
        return None
    counts, rows = np.unique(np.linspace(first, last, _SAMPLES).astype(int)), []
    rounds = hills["round"].copy()
    for count, metad in run.folder.history(hills, progress_bar("following the blocks", counts)):
        if count < len(hills):
            same_round = hills[count : np.searchsorted(rounds, rounds[count], side="right")]
            points = metad.bias.points(torch.from_numpy(same_round["values"].copy()))
            term = metad.bias.named_terms()["parallel"]
            # A small tensor that is kept pins the freed coefficients beside it in the heap.
            rows.append(term.shares(term.components(points)).mean(0).tolist())
    labels = [", ".join(empty.cvs.names[k] for k in block) for block in term.blocks]
    if not rows:
        return None
    errors = np.std(rows, axis=0) / len(rows) ** 0.5
    return BlockShares(term.blocks, labels, np.mean(rows, axis=0), errors)


def busiest(found: BlockShares, count: int) -> list[int]:
    return np.argsort(-found.shares, kind="stable")[:count].tolist()


def time_of_blocks(found: BlockShares, names: Sequence[str]) -> Figure:
    """A larger block counts for each pair in it, and a block of one CV on the diagonal."""
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    matrix, bars = figure.subplots(1, 2)
    percent = np.full((len(names), len(names)), np.nan)
    for block, share in zip(found.blocks, found.shares, strict=True):
        for cell in itertools.permutations(block, 2) if len(block) > 1 else [block * 2]:
            percent[cell] = np.nan_to_num(percent[cell]) + 100 * share
    matrix.set_facecolor(GREY)
    figure.colorbar(matrix.imshow(percent, vmin=0), ax=matrix, label="share of the time (%)")
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    text = {"labels": [names[k] for k in ticks], "parse_math": False, "fontsize": "small"}
    matrix.set_xticks(ticks, rotation=90, **text)
    matrix.set_yticks(ticks, **text)

    shown = busiest(found, _MOST_BARS)
    bars.barh(
        range(len(shown)), 100 * found.shares[shown], xerr=200 * found.errors[shown], color=BLUE
    )
    labels = [abridged(found.labels[k], 40) for k in shown]
    bars.set_yticks(range(len(shown)), labels, parse_math=False)
    bars.invert_yaxis()
    bars.axvline(100 / len(found.blocks), color="C1", label="an even share")
    bars.set_xlabel("share of the time (%)")
    bars.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    return figure
