"""How a group of atoms hangs together in a periodic box, found once from one configuration."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .periodic import is_clear, make_whole, minimum_image, pseudo_inverse, reduced_lattice

_NEIGHBOURS = 12
_CONTACT = 1.25  # of the usual distance between neighbours


@dataclass(frozen=True)
class Body:
    """A group made whole. Each atom but the first is placed from its parent."""

    points: Tensor  # (atoms, 3)
    parents: list[int]
    links: Tensor  # (atoms, 3): each is the image nearest its parent plus this
    spans: Tensor  # (0 to 3, 3): the lattice vectors along which it joins its own images

    @property
    def is_chain(self) -> bool:
        """Whether the order of the atoms is enough to make it whole."""
        return not len(self.spans) and self.parents == chain_parents(len(self.parents))


def chain_parents(count: int) -> list[int]:
    return [max(k - 1, 0) for k in range(count)]


def find_body(points: Tensor, box: Tensor) -> Body:
    """For (atoms, 3) and (3, 3) on the CPU.

    A molecule or a scattered group is a chain in the order of its atoms. A cluster too large
    for that is a tree of neighbours. A slab or crystal keeps the images that it has along its
    spans, and every atom is placed from the first.
    """
    from scipy.sparse import csgraph

    count, no_links, no_spans = len(points), torch.zeros_like(points), box[:0]
    chain = Body(make_whole(points, box), chain_parents(count), no_links, no_spans)
    links = chain.points.diff(dim=0)
    inverse = pseudo_inverse(box)
    if count < 3 or _fits(chain.points, inverse):
        return chain
    neighbours, bonds = _neighbours(points, box)
    tree = _shortest_tree(points, box, neighbours)
    contact = _CONTACT * np.quantile(tree.data, 0.9)
    is_safe = bool(is_clear(links, box).all())
    if is_safe and links.norm(dim=-1).max() < contact:  # a polymer may touch its own image
        return chain

    order, predecessors = csgraph.breadth_first_order(tree, 0, directed=False)
    parents = np.maximum(predecessors, 0)
    whole = minimum_image(points - points[parents], box).numpy()
    whole[0] = points[0].numpy()
    for atom in order[1:]:
        whole[atom] += whole[parents[atom]]
    joined = torch.from_numpy(whole)
    crossings = ((joined[neighbours] - joined[:, None] - bonds) @ inverse).round() != 0
    # A few chance contacts with an image do not make a solid. Each is seen from both ends.
    spanning = crossings[bonds.norm(dim=-1) < contact].sum(0) >= max(4, count**0.5 / 2)
    is_tiny_crystal = not is_safe and tree.data.max() < 2 * tree.data.min()
    if spanning.any() and (count > _NEIGHBOURS or is_tiny_crystal):
        cells = ((joined - points) @ inverse).round() * ~spanning
        return _spanning_body(points + cells @ box, box, spanning)
    agrees = (((joined - chain.points) @ inverse).round() == 0).all()
    is_dense = is_clear(joined - joined[parents], box, 2.0).all()
    if (agrees and is_safe) or not is_dense:
        return chain
    return Body(joined, parents.tolist(), no_links, no_spans)


def _neighbours(points: Tensor, box: Tensor) -> tuple[np.ndarray, Tensor]:
    """(atoms, k) and (atoms, k, 3): each atom's nearest images of atoms, and the vectors there."""
    from scipy.spatial import KDTree

    basis = reduced_lattice(box)
    wrapped = (points - (points @ pseudo_inverse(basis)).floor() @ basis).numpy()
    steps = [(-1, 0, 1) if row.any() else (0,) for row in basis]
    shifts = np.array(list(itertools.product(*steps))) @ basis.numpy()
    images = (shifts[:, None] + wrapped).reshape(-1, 3)
    nearest = KDTree(images).query(wrapped, min(_NEIGHBOURS + 1, len(images)))[1]
    return nearest % len(points), torch.from_numpy(images[nearest] - wrapped[:, None])


def _shortest_tree(points: Tensor, box: Tensor, neighbours: np.ndarray) -> Any:
    from scipy.sparse import coo_array, csgraph

    own = np.broadcast_to(np.arange(len(points))[:, None], neighbours.shape)
    # With the list's own links, separate fragments are joined too.
    listed = np.stack([own[:-1, 0], own[1:, 0]])
    pairs = np.concatenate([np.stack([own.ravel(), neighbours.ravel()]), listed], axis=1)
    pairs = np.sort(pairs[:, pairs[0] != pairs[1]], axis=0)
    first, second = np.unique(pairs, axis=1).astype(np.int32)
    lengths = minimum_image(points[second] - points[first], box).norm(dim=-1).numpy()
    # A sparse graph has no edges of length 0.
    graph = coo_array((lengths + 1e-9, (first, second)), (len(points), len(points)))
    return csgraph.minimum_spanning_tree(graph)


def _spanning_body(points: Tensor, box: Tensor, spanning: Tensor) -> Body:
    links, spans = points - points[0], box * spanning[:, None]
    along = links @ pseudo_inverse(spans) @ spans
    # Across a thin slab the nearest image is right, even for a liquid whose atoms change sides.
    is_thin = _fits(links - along, pseudo_inverse(box) * ~spanning)
    return Body(points, [0] * len(points), along if is_thin else links, box[spanning])


def _fits(points: Tensor, inverse: Tensor) -> bool:
    """Whether all are well within half a box of each other."""
    extent = points.amax(0) - points.amin(0)
    return bool(2.2 * extent.norm() * inverse.norm(dim=0).max() < 1)
