"""The bias that metadynamics learns: the sum of its terms."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..cvs.base import check_floating
from .domain import Domain
from .hill_train import HillTrain
from .term import BiasTerm
from .version_1 import upgrade_pickled_bias, upgrade_state_keys


class LearnedBias(nn.Module):
    """CV values (..., D) -> energy (...). Computes in its own dtype and answers in the input's.

    `revision` rises whenever what it has learned changes.
    """

    __jit_unused_properties__ = ["joint"]

    def __init__(self, domain: Domain, terms: Mapping[str, BiasTerm]) -> None:
        super().__init__()
        self.dimension = len(domain.periods)
        self.domain = domain
        self.terms = nn.ModuleDict(terms)
        self.revision = 0

    def points(self, values: Tensor) -> Tensor:
        """Checked values as (batch, D) points of the domain."""
        if values.dim() == 0 or values.shape[-1] != self.dimension:
            raise ValueError(
                f"CV values: expected shape (..., {self.dimension}), got {list(values.shape)}"
            )
        check_floating(values, "CV values")
        like = self.domain.margin
        if values.device != like.device:
            raise ValueError(f"CV values: expected device {like.device}, got {values.device}")
        return self.domain(values.reshape(-1, self.dimension).to(like.dtype))

    def term_energies(self, values: Tensor) -> Tensor:
        """(..., D) -> (rows, terms), in the bias's own dtype."""
        points, energies = self.points(values), []
        for term in self.terms.values():
            energies.append(term(points))
        return torch.stack(energies, dim=-1)

    def forward(self, values: Tensor) -> Tensor:
        return self.term_energies(values).sum(-1).reshape(values.shape[:-1]).to(values.dtype)

    def named_terms(self) -> dict[str, BiasTerm]:
        return {name: term for name, term in self.terms.items() if isinstance(term, BiasTerm)}

    def learning_terms(self) -> list[BiasTerm]:
        return [term for term in self.named_terms().values() if term.takes_hills()]

    def height_columns(self) -> dict[str, slice]:
        """Where each term's components stand among the heights of a deposition."""
        columns, start = {}, 0
        for name, term in self.named_terms().items():
            columns[name] = slice(start, start := start + term.n_components)
        return columns

    def n_heights(self) -> int:
        return sum(term.n_components for term in self.named_terms().values())

    @property
    def joint(self) -> HillTrain:
        return self.named_terms()["joint"].trains()[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "terms" not in state["_modules"]:
            upgrade_pickled_bias(state)
        super().__setstate__(state)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **more: Any) -> None:
        upgrade_state_keys(state_dict, prefix, self.state_dict)
        for name, term in self.named_terms().items():  # before any of them has changed
            term.check_state(state_dict, f"{prefix}terms.{name}.")
        self.revision += 1
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)
