"""Contractions of trains and of sums of rank-one terms with other trains.

A sum of rank-one terms is a list of factors, one (terms, mode) matrix for each variable.
An environment is what is left of either once the variables on one side are contracted away.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

# Entries of one row-wise outer product: small enough to stay in a CPU's cache.
_CHUNK_ENTRIES = 400_000


def _outer_chunks(first: Tensor, second: Tensor) -> Iterator[tuple[slice, Tensor]]:
    entries = _CHUNK_ENTRIES if first.device.type == "cpu" else 64 * _CHUNK_ENTRIES
    rows = max(64, entries // (first.shape[1] * second.shape[1]))
    for start in range(0, len(first), rows):
        chunk = slice(start, start + rows)
        yield chunk, (first[chunk, :, None] * second[chunk, None, :]).flatten(1)


def _outer_times(first: Tensor, second: Tensor, matrix: Tensor) -> Tensor:
    result = first.new_empty(len(first), matrix.shape[1])
    for chunk, outer in _outer_chunks(first, second):
        torch.mm(outer, matrix, out=result[chunk])
    return result


def step_terms_right(left: Tensor, factor: Tensor, core: Tensor) -> Tensor:
    """(terms, left rank) -> (terms, right rank)."""
    return _outer_times(left, factor, core.flatten(0, 1))


def terms_core(left: Tensor, factor: Tensor, right: Tensor) -> Tensor:
    """Sum the terms between two environments into (left rank, mode, right rank)."""
    total = left.new_zeros(left.shape[1] * factor.shape[1], right.shape[1])
    for chunk, outer in _outer_chunks(left, factor):
        total.addmm_(outer.T, right[chunk])
    return total.unflatten(0, (left.shape[1], factor.shape[1]))


def terms_right_environments(factors: Sequence[Tensor], sketch: Sequence[Tensor]) -> list[Tensor]:
    """Entry k, of shape (terms, sketch rank), holds everything to the right of variable k."""
    environments = [factors[0].new_ones(len(factors[0]), 1)]
    for factor, core in zip(factors[:0:-1], sketch[:0:-1], strict=True):
        environments.append(_outer_times(factor, environments[-1], core.flatten(1).T))
    return environments[::-1]


def train_right_environments(cores: Sequence[Tensor], sketch: Sequence[Tensor]) -> list[Tensor]:
    """Entry k, of shape (train rank, sketch rank), holds everything to the right of variable k."""
    environments = [cores[0].new_ones(1, 1)]
    for core, other in zip(cores[:0:-1], sketch[:0:-1], strict=True):
        environments.append((core @ environments[-1]).flatten(1) @ other.flatten(1).T)
    return environments[::-1]


def absorb_left(left: Tensor, core: Tensor) -> Tensor:
    """(rows, left rank) into a core, giving (rows, mode, right rank)."""
    return (left @ core.flatten(1)).unflatten(1, core.shape[1:])


def random_train(
    sizes: Sequence[int], ranks: Sequence[int], generator: torch.Generator, like: Tensor
) -> list[Tensor]:
    """Gaussian cores, scaled so that a unit vector keeps its length through any number."""
    # Drawn on the CPU in one precision, so that a seed means the same sketch everywhere.
    return [
        torch.randn(a, size, b, generator=generator, dtype=torch.float32, device="cpu")
        .div_(math.sqrt(max(a, b)))
        .to(like)
        for a, size, b in zip(ranks, sizes, ranks[1:], strict=False)
    ]
