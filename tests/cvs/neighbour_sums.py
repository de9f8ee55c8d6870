"""Sums over neighbours from their definitions, image by image."""

import itertools

import numpy as np
from scipy.special import eval_legendre


def bonds(x, cell, atoms, neighbours, cutoff):
    """For each of `atoms`, the vectors to all images of `neighbours` within the cutoff."""
    cell = np.zeros((3, 3)) if cell is None else cell
    inverse = np.linalg.pinv(cell)
    reach = np.ceil(cutoff * np.linalg.norm(inverse, axis=0) + 0.5).astype(int) * cell.any(1)
    shifts = np.array(list(itertools.product(*(range(-k, k + 1) for k in reach)))) @ cell
    for atom in atoms:
        links = x[list(neighbours or atoms)] - x[atom]
        links = ((links - np.round(links @ inverse) @ cell)[:, None] + shifts).reshape(-1, 3)
        lengths = np.linalg.norm(links, axis=1)
        yield links[(lengths > 0) & (lengths < cutoff)]


def coordination(x, cell, atoms, neighbours, r0, cutoff, n=6, m=12, mean=False):
    def switch(r):
        return (1 - (r / r0) ** n) / (1 - (r / r0) ** m)

    lengths = np.linalg.norm(np.vstack([*bonds(x, cell, atoms, neighbours, cutoff)]), axis=1)
    total = ((switch(lengths) - switch(cutoff)) / (1 - switch(cutoff))).sum()
    return total / len(atoms) if mean else total / (1 if neighbours else 2)


def steinhardt(x, cell, atoms, neighbours, degree, inner, cutoff, average="atoms"):
    """By the addition theorem, which needs no spherical harmonics."""

    def order(links):
        lengths = np.linalg.norm(links, axis=1)
        faded = np.clip((lengths - inner) / (cutoff - inner), 0, 1)
        shares, directions = 1 - 3 * faded**2 + 2 * faded**3, links / lengths[:, None]
        count = shares.sum()
        norm = np.sqrt(shares @ eval_legendre(degree, directions @ directions.T) @ shares)
        return norm / (count if count > 1 else (1 + count**2) / 2)

    each = list(bonds(x, cell, atoms, neighbours, cutoff))
    return (
        np.mean([order(links) for links in each]) if average == "atoms" else order(np.vstack(each))
    )
