"""Small biases, and exact sums that owe nothing to the package."""

import math
from pathlib import Path

import numpy as np
import torch

from torch_ttmetad import TTMetadynamics, Variable

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
CIRCLE = (-math.pi, math.pi)


def angles(count):
    return [Variable(f"x{k}", CIRCLE, periodic=True) for k in range(count)]


def plain(count, sigma=0.4, **options):
    """Untempered hills of height 1."""
    return TTMetadynamics(angles(count), sigma, 1.0, math.inf, 1.0, **options)


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def gaussian_sum(points, centres, sigma, heights=1.0, periods=2 * math.pi):
    """Hills with their periodic images; a period of 1e9 is none."""
    offsets = np.asarray(points)[:, None] - np.asarray(centres)
    periods = np.broadcast_to(periods, offsets.shape[-1:])
    offsets -= periods * np.round(offsets / periods)
    shapes = sum(np.exp(-0.5 * ((offsets + k * periods) / sigma) ** 2) for k in range(-3, 4))
    return (shapes.prod(-1) * np.asarray(heights)).sum(-1)


def finite_difference(function, point, step=1e-6):
    point = np.asarray(point).astype(float)
    slopes = np.zeros_like(point)
    for index in np.ndindex(point.shape):
        shift = np.zeros_like(point)
        shift[index] = step
        slopes[index] = (function(point + shift) - function(point - shift)) / (2 * step)
    return slopes


def table(path):
    """A PLUMED-format file as {column: values}."""
    fields = Path(path).read_text().split("\n", 1)[0].split()[2:]
    rows = [line.split() for line in Path(path).read_text().splitlines() if line[0] != "#"]
    return dict(zip(fields, np.array(rows, dtype=float).reshape(-1, len(fields)).T, strict=True))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def pmf_error(found, exact, below=8.0):
    return float(np.std((found - exact)[exact < below]))
