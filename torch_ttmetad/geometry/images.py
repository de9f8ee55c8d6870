"""Which periodic image of each atom a CV sees.

No rule gives a slab a centre, or a tilted cell an x, from positions alone: both depend on where
the atoms came from. So a CV's images are anchored to one configuration, the first of its run.
An anchor is plain data. "parents" names the atom from which each is placed, and all else in it
is lengths, such as "links", the vector from its parent near which each atom is sought.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .bodies import Body, find_body
from .periodic import is_clear, make_whole, minimum_image

Anchor = dict[str, Any]


def body_anchor(bodies: Sequence[Body]) -> Anchor:
    """For groups that follow one another in a CV's atoms."""
    if all(body.is_chain for body in bodies):
        return {}
    parents: list[int] = []
    links: list[list[float]] = []
    for body in bodies:
        start = len(parents)
        parents += [max(start - 1, 0), *(start + parent for parent in body.parents[1:])]
        links += body.links.tolist()
    return {"parents": parents, "links": links}


def scaled_anchor(anchor: Anchor, length_scale: float) -> Anchor:
    def scale(lengths: Any) -> Any:
        return [scale(v) for v in lengths] if isinstance(lengths, list) else lengths * length_scale

    return {key: value if key == "parents" else scale(value) for key, value in anchor.items()}


def _ancestors(parents: list[int]) -> Tensor:
    """(levels, atoms): parents, grandparents, then ancestors 4, 8, ... generations up."""
    levels = [torch.tensor(parents, dtype=torch.long, device="cpu")]
    while levels[-1].any():
        levels.append(levels[-1][levels[-1]])
    return torch.stack(levels)


def _along_tree(points: Tensor, box: Tensor, ancestors: Tensor, links: Tensor) -> Tensor:
    offsets = links + minimum_image(points - points.index_select(-2, ancestors[0]) - links, box)
    for level in range(ancestors.shape[0] - 1):
        offsets = offsets + offsets.index_select(-2, ancestors[level])
    return points[..., :1, :] + offsets


def whole_by_anchor(points: Tensor, box: Tensor, anchor: Anchor) -> Tensor:
    if "parents" not in anchor:
        return make_whole(points, box)
    links = points.new_tensor(anchor["links"])
    return _along_tree(points, box, _ancestors(anchor["parents"]), links)


class AnchoredModule(nn.Module):
    """The part of a CV that chooses images. `points` are the CV's own atoms."""

    link_ancestors: Tensor
    anchor_links: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._start_unanchored(None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "image_anchor" not in state:  # stored before there were anchors
            self._start_unanchored(next(self.buffers()).device)
            self.set_anchor(None)

    def _start_unanchored(self, device: torch.device | None) -> None:
        self.image_anchor: Anchor | None = None
        self.is_anchored = self.has_link_tree = False
        for name, dtype in (("link_ancestors", torch.long), ("anchor_links", torch.float64)):
            self.register_buffer(name, torch.zeros(0, dtype=dtype, device=device), persistent=False)

    def minimum_image(self, vectors: Tensor, box: Tensor | None) -> Tensor:
        """The shortest periodic image of each vector, in any tilted or partly periodic cell.

        Args:
            vectors: `(..., n, 3)`, in the box's unit.
            box: `(..., 3, 3)` or None, as `measure` gets it.

        Returns:
            `(..., n, 3)`.
        """
        return minimum_image(vectors, box)

    def made_whole(self, points: Tensor, box: Tensor | None) -> Tensor:
        """The CV's atoms in images that belong together.

        Each is in the image nearest the one before it, unless an anchor says otherwise.

        Args:
            points: All of the CV's atoms, `(..., atoms, 3)`, as `measure` gets them.
            box: `(..., 3, 3)` or None, likewise.

        Returns:
            `(..., atoms, 3)`, with the first atom where it was.
        """
        if box is None or not self.has_link_tree:
            return make_whole(points, box)
        return _along_tree(points, box, self.link_ancestors, self.anchor_links.to(points.dtype))

    def whole_groups(self) -> list[range]:
        """The runs of atoms that must stay whole, whose images are then anchored and watched.

        A kind that uses `made_whole` on a slab or a large cluster returns
        `[range(len(self.atom_indices))]`.

        Returns:
            Places among the CV's own atoms, by default none. If there are any, they cover all.
        """
        return []

    def find_anchor(self, points: Tensor, box: Tensor) -> Anchor:
        """From (atoms, 3) and (3, 3) on the CPU; empty where the atoms' order is enough."""
        return body_anchor([find_body(points[list(group)], box) for group in self.whole_groups()])

    def set_anchor(self, anchor: Anchor | None) -> None:
        self.image_anchor, self.is_anchored = anchor, anchor is not None
        self.has_link_tree = "parents" in (anchor or {})
        if anchor is not None and self.has_link_tree:
            self.link_ancestors = _ancestors(anchor["parents"]).to(self.link_ancestors.device)
            self.anchor_links = self.anchor_links.new_tensor(anchor["links"])

    def image_vectors(self, points: Tensor, box: Tensor) -> Tensor:
        """(n, 3): the vectors, each a choice among images, on which the value rests."""
        members = [atom for group in self.whole_groups() for atom in group[1:]]
        if self.has_link_tree:
            parents = self.link_ancestors[0].to(points.device)
            links = points - points[parents] - self.anchor_links.to(points)
        else:
            links = points - points.roll(1, 0)
        return minimum_image(links[members], box)

    def is_moved_by(self, shifts: Tensor, box: Tensor) -> bool:
        """Whether the value changes if an atom of a group takes an image (n, 3) away."""
        return True

    def has_jumped(self, shifts: Tensor, box: Tensor) -> bool:
        """Whether the value jumped when the image vectors changed by these lattice vectors."""
        return self.is_moved_by(shifts, box)

    def doubts(self, points: Tensor, box: Tensor) -> Iterator[str]:
        """What may be wrong with the images of this configuration, on the CPU."""
        for group in self.whole_groups():
            body = find_body(points[list(group)], box)
            stretched = 1.1 * body.points.diff(dim=0)
            shifts = stretched - minimum_image(stretched, box)
            if not body.is_chain and not self.has_link_tree:
                if self.is_moved_by(body.spans if len(body.spans) else box, box):
                    yield "its group is too large to be made whole in the order of its atoms"
            elif len(body.spans):
                if self.is_moved_by(body.spans, box):
                    yield (
                        "its group spans the periodic box, so it is kept whole as it was at the "
                        "start; that holds while no atom of it moves half a box"
                    )
            elif body.is_chain and not self.has_link_tree:
                is_near = not is_clear(body.points.diff(dim=0), box).all()
                if is_near and self.is_moved_by(shifts, box):
                    yield (
                        "two atoms that follow each other in its group are nearly half a box "
                        "apart, so it may not stay whole; list neighbours together"
                    )
