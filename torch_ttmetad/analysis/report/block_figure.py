"""The figure of where a parallel bias's blocks spend their time."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ...errors import abridged
from ..block_shares import BlockShares
from ..plots import BLUE

_MOST_BARS = 15
_MOST_TICKS = 32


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
    matrix.set_facecolor("#e4e4e4")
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
