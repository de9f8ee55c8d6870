"""CVs of whole groups of atoms."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, abridged
from ..geometry.alignment import best_overlap, turned_like
from ..geometry.bodies import find_body
from ..geometry.images import Anchor, body_anchor
from ..geometry.periodic import is_clear, minimum_image
from ..geometry.shortcuts import surely_all
from .base import Bounds, CollectiveVariable, make_axis
from .coordination import Coordination as Coordination  # stored modules look for it here
from .sites import Centre, checked_centre


class ShapeCV(CollectiveVariable):
    """A length that describes a group about its centre."""

    quantity = "length"
    takes_centres = True
    shares: Tensor  # (atoms, 1), summing to 1

    def __init__(self, name: str, atoms: Any, bounds: Bounds, least: int) -> None:
        indices, weights = checked_centre(atoms, name, least)
        super().__init__([make_axis(name, bounds, False, "length")], indices)
        self.group = {"atoms": indices, "weights": weights}
        total = sum(weights)
        self.constant("shares", [[weight / total] for weight in weights])

    def centred(self, points: Tensor, box: Tensor | None) -> Tensor:
        whole = self.made_whole(points, box)
        return whole - (self.shares.to(points.dtype) * whole).sum(-2, keepdim=True)

    def mean_square(self, centred: Tensor) -> Tensor:
        return (self.shares.to(centred.dtype) * centred * centred).sum([-2, -1])

    def whole_groups(self) -> list[range]:
        return [range(len(self.shares))]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"atoms": self.group}


class Gyration(ShapeCV):
    """The radius of gyration, in the positions' unit.

    Args:
        name: Text without spaces or "#".
        atoms: Two or more indices from 0, or a `Centre` that weights them.
        bounds: `(lower, upper)` in that unit, needed if it is biased.

    Examples:
        Four atoms on a circle of radius 2:

        >>> import torch
        >>> from torch_ttmetad import Gyration
        >>> positions = torch.tensor([[2.0, 0, 0], [0, 2, 0], [-2, 0, 0], [0, -2, 0]])
        >>> Gyration("rg", range(4))(positions)
        tensor([2.])
    """

    kind = "gyration"

    def __init__(self, name: str, atoms: Sequence[int] | Centre, bounds: Bounds = None) -> None:
        super().__init__(name, atoms, bounds, least=2)

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        arms = self.shares.to(points.dtype).sqrt() * self.centred(points, box)
        return torch.linalg.vector_norm(arms.flatten(-2), dim=-1, keepdim=True)


class RMSD(ShapeCV):
    """The root-mean-square deviation after the best rotation and shift, in the positions' unit.

    Args:
        name: Text without spaces or "#".
        atoms: Three or more indices from 0, or a `Centre` that weights them.
        reference: `(atoms, 3)` in that unit, for those atoms in their order and not on one line.
            It may be a crystal, or a molecule wrapped into the box.
        bounds: `(lower, upper)` in that unit, needed if it is biased.

    Examples:
        Turning and shifting a ring do not count, but its radius has grown from 1 to 1.5:

        >>> import torch
        >>> from torch_ttmetad import RMSD
        >>> ring = torch.tensor([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
        >>> RMSD("rmsd", range(4), reference=ring)(1.5 * ring.roll(1, dims=1) + 7)
        tensor([0.5000])
    """

    kind = "rmsd"
    config_keys = {"reference": "positions"}
    reference: Tensor

    def __init__(
        self, name: str, atoms: Sequence[int] | Centre, reference: Any, bounds: Bounds = None
    ) -> None:
        super().__init__(name, atoms, bounds, least=3)
        expected = (
            f"CV '{name}': reference: expected finite numbers of shape ({len(self.shares)}, 3)"
        )
        try:
            given = torch.as_tensor(reference, dtype=torch.float64).detach().cpu()
        except (TypeError, ValueError):
            raise InputError(f"{expected}, found {abridged(repr(reference))}") from None
        if given.shape != (len(self.shares), 3) or not given.isfinite().all():
            raise InputError(f"{expected}, found shape {tuple(given.shape)}")
        self.given_reference = given.tolist()
        self.constant("reference", self.centred(given.to(self.shares), None))
        if torch.linalg.matrix_rank(self.reference, rtol=1e-4) < 2:
            raise InputError(f"CV '{name}': reference: atoms on one line have no unique alignment")

    def measure(self, points: Tensor, box: Tensor | None) -> Tensor:
        reference = self.reference.to(points.dtype)
        if box is None or self.is_anchored:
            centred = self.centred(points, box)
        else:
            centred, reference = self._matching_images(points, reference, box)
        covariance = centred.transpose(-1, -2) @ (self.shares.to(points.dtype) * reference)
        total = self.mean_square(centred) + self.mean_square(reference)
        # The floor keeps the force finite on the reference itself.
        square = torch.maximum(total - 2 * best_overlap(covariance), 1e-14 * total.detach())
        return square.sqrt().unsqueeze(-1)

    def _as_molecule(self, reference: Tensor, box: Tensor) -> tuple[Tensor, Tensor]:
        """The reference made whole, and whether that is safe and leaves it no more spread out."""
        links = minimum_image(reference.diff(dim=-2), box)
        start = torch.zeros_like(links[..., :1, :])
        whole = self.centred(torch.cat([start, links.cumsum(-2)], dim=-2), None)
        is_compact = self.mean_square(whole) <= 1.00001 * self.mean_square(reference)
        return whole, is_compact & is_clear(links, box).all(-1)

    def _matching_images(
        self, points: Tensor, reference: Tensor, box: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Without an anchor: both made whole, or else the atoms' images nearest the reference."""
        chain = self.centred(points, box)
        if surely_all(is_clear(reference.diff(dim=-2), box)):
            return chain, reference
        whole, is_molecule = self._as_molecule(reference, box)
        moves = points - reference
        pinned = self.centred(reference + minimum_image(moves - moves[..., :1, :], box), None)
        choice = is_molecule[..., None, None]
        return torch.where(choice, chain, pinned), torch.where(choice, whole, reference)

    def find_anchor(self, points: Tensor, box: Tensor) -> Anchor:
        given = torch.tensor(self.given_reference, dtype=torch.float64, device="cpu")
        if is_clear(given.diff(dim=0), box).all():
            return {}
        given = turned_like(given, points, box)
        body = find_body(given, box)
        if body.is_chain and not is_clear(body.points.diff(dim=0), box).all():
            return {"parents": [0] * len(given), "links": (given - given[0]).tolist()}
        return body_anchor([body]) | {"reference": body.points.tolist()}

    def set_anchor(self, anchor: Anchor | None) -> None:
        super().set_anchor(anchor)
        whole = self.reference.new_tensor((anchor or {}).get("reference", self.given_reference))
        self.reference = self.centred(whole, None)

    def doubts(self, points: Tensor, box: Tensor) -> Iterator[str]:
        if not self.image_anchor and self.find_anchor(points, box):
            yield "its reference is not whole in this box, but it keeps an earlier run's images"
        elif not is_clear(self.image_vectors(points, box), box).all():
            yield (
                "an atom is nearly half a box from where it belongs, so it may not stay whole; "
                "a crystal's reference must have its cell in the same orientation as this one"
            )

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"reference": self.given_reference}
