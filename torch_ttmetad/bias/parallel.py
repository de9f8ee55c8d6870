"""Parallel-bias metadynamics (Pfaendtner and Bonomi, 2015), with a bias on each block of CVs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..tt.basis import FourierBasis
from .block_groups import BlockGroup, DenseBlocks, TrainBlock, group_blocks, padded
from .blocks import Block
from .hill_train import HillTrain
from .rescaling import Rescaling
from .term import BiasTerm, HillFile

HEIGHT_PER_BLOCK = 0.5  # kT
TALLEST_RISE = 3.0  # kT, of one block's bias in one round of hills
_CHUNK_ENTRIES = 1_000_000  # of the waves of all blocks
_PROBES = 1024


@dataclass(frozen=True, kw_only=True)
class ParallelBias:
    """Settings of the parallel bias: a well-tempered bias V_b on each block of CVs.

    Its energy is -kT ln mean_b exp(-V_b / kT), so the block with the lowest bias exerts most of
    the force and gets most of each hill. A block of three or more CVs is a tensor train.

    Args:
        height: What the blocks share at each deposition, in the bias's energy unit. By default
            0.5 kT times the number of blocks, or without `blocks` the height of the joint hills.
        bias_factor: Of each block's bias; by default that of `TTMetadynamics`.
        sigma: In the CVs' units: one value, or one for each biased CV. By default that of
            `TTMetadynamics`.
        blocks: "pairs" for all pairs of CVs, "neighbours" for each CV with each of the next two,
            or lists of names, which may overlap and differ in size. By default each CV is a block
            of its own.

    Examples:
        Three CVs make three pairs, and each pair gets a first hill of 0.5 kT:

        >>> import torch
        >>> from torch_ttmetad import ParallelBias, TTMetadynamics, Variable
        >>> cvs = [Variable(name, bounds=(-1, 1)) for name in "xyz"]
        >>> pairs = ParallelBias(blocks="pairs")
        >>> metad = TTMetadynamics(cvs, 0.2, height=0, bias_factor=8, kT=1.0, parallel_bias=pairs)
        >>> metad.deposit(torch.zeros(3))
        >>> round(float(metad.bias(torch.zeros(3))), 2)
        0.5

        Far along z only the pair (x, y) has a bias, which leaves -ln((exp(-0.5) + 2) / 3):

        >>> round(float(metad.bias(torch.tensor([0.0, 0.0, 1.0]))), 2)
        0.14
    """

    height: float | None = None
    bias_factor: float | None = None
    sigma: float | Sequence[float] | None = None
    blocks: str | Sequence[Sequence[str]] | None = None


class ParallelTerm(BiasTerm):
    """-kT ln mean_b exp(-V_b / kT), over the biases V_b of the blocks.

    `blocks` of None is one block for each CV, with no limit on the heights.
    """

    origins: Tensor
    frequencies: Tensor
    phases: Tensor
    order: Tensor  # from the order of the groups into that of the blocks
    height_scales: Tensor
    membership: Tensor  # (blocks, D), which gives a stored state its meaning
    n_hills: Tensor

    def __init__(
        self,
        bases: Sequence[FourierBasis],
        sigma: Sequence[float],
        blocks: Sequence[Block] | None,
        make_train: Callable[[Block], HillTrain],
        height: float,
        bias_factor: float,
        kT: float,
    ) -> None:
        super().__init__(height, bias_factor, kT)
        self.has_blocks = blocks is not None
        self.blocks = list(blocks or [(k,) for k in range(len(bases))])
        self.n_components, self.sigma = len(self.blocks), list(sigma)
        self.bases = nn.ModuleList(bases)
        groups = group_blocks(self.blocks, bases, sigma, make_train)
        self.groups = nn.ModuleList(groups)
        for name, tensor in {
            "origins": torch.tensor([basis.origin for basis in bases], dtype=torch.float64),
            "frequencies": padded([basis.frequencies for basis in bases]),
            "phases": padded([basis.phases for basis in bases]),
            "order": torch.tensor([k for group in groups for k in group.places]).argsort(),
            "height_scales": _height_scales(self.blocks, bases, sigma),
        }.items():
            self.register_buffer(name, tensor, persistent=False)
        members = [[k in block for k in range(len(bases))] for block in self.blocks]
        self.register_buffer("membership", torch.tensor(members))
        self.register_buffer("n_hills", torch.tensor(0))

    def waves(self, points: Tensor) -> Tensor:
        return torch.cos((points - self.origins).unsqueeze(-1) * self.frequencies - self.phases)

    def components(self, points: Tensor) -> Tensor:
        waves, biases = self.waves(points), []
        for group in self.groups:
            biases.append(group(points, waves))
        return self.in_order(biases)

    def in_order(self, by_group: list[Tensor]) -> Tensor:
        if len(by_group) == 1:
            return by_group[0]
        return torch.cat(by_group, dim=1).index_select(1, self.order)

    def combine(self, components: Tensor) -> Tensor:
        total = torch.logsumexp(components / -self.kT, dim=-1)
        return self.kT * (math.log(self.n_components) - total)

    def shares(self, components: Tensor) -> Tensor:
        """Of the force and of a deposition: the block with the lowest bias gets the most."""
        return torch.softmax(components / -self.kT, dim=-1)

    def block_groups(self) -> list[BlockGroup]:
        return [group for group in self.groups if isinstance(group, BlockGroup)]

    def trains(self) -> list[HillTrain]:
        return [group.hill_train for group in self.groups if isinstance(group, TrainBlock)]

    def hill_heights(self, points: Tensor, energy: Tensor | None) -> Tensor:
        chunks = [self.components(points[rows]) for rows in self._chunks(len(points))]
        own = chunks[0] if len(chunks) == 1 else torch.cat(chunks)
        heights = self.shares(own) * self.tempered(own)
        if not self.has_blocks:
            return heights
        limit = TALLEST_RISE * self.kT
        heights = (heights * self.height_scales).clamp(max=limit)
        if len(points) < 2:
            return heights
        # Walkers that stand together pile their hills up, and none has felt the others'.
        waves = self.waves(points)
        rises = [g.rise(points, waves, heights[:, g.places]) for g in self.block_groups()]
        return heights * limit / self.in_order(rises).clamp(min=limit)

    def add_hills(self, points: Tensor, heights: Tensor) -> None:
        groups = self.block_groups()
        for rows in self._chunks(len(points)):
            chunk, own = points[rows], heights[rows]
            waves = self.waves(chunk)
            for group in groups:
                group.add_hills(chunk, waves, own if len(groups) == 1 else own[:, group.places])
        self.count_hills(len(points))

    def count_hills(self, added: int) -> None:
        self.register_buffer("n_hills", self.n_hills + added)

    def _chunks(self, count: int) -> list[slice]:
        size = max(1, _CHUNK_ENTRIES // (self.n_components * self.frequencies.shape[1]))
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def hill_files(self, is_alone: bool) -> list[HillFile]:
        def file(name: str, heights: dict[int, Block]) -> HillFile:
            cvs = tuple(sorted({cv for block in heights.values() for cv in block}))
            return HillFile(name, cvs, tuple(self.sigma[k] for k in cvs), heights, self.bias_factor)

        blocks = dict(enumerate(self.blocks))
        if not self.has_blocks:
            return [file(f"HILLS.parallel.{k + 1}", {k: block}) for k, block in blocks.items()]
        # One block alone is ordinary well-tempered metadynamics.
        return [file("HILLS" if is_alone and len(blocks) == 1 else "HILLS.blocks", blocks)]

    def description(self) -> str:
        count = self.n_components
        over = f" over {count} block{'s' * (count > 1)}" * self.has_blocks
        return f"parallel bias{over} (bias factor {self.bias_factor:g})"

    def probe_points(self) -> Tensor:
        """Spread evenly, which covers one or two CVs; a train knows where it has been."""
        periods = torch.tensor([basis.period for basis in self.bases], dtype=torch.float64)
        turns = torch.quasirandom.SobolEngine(len(periods)).draw(_PROBES, dtype=torch.float64)
        points = [self.origins + periods * turns.to(periods.device)]
        for train in self.trains():
            visited = train.visited()
            points.append(points[0][: len(visited)].clone())
            points[-1][:, train.cvs] = visited
        return torch.cat(points)

    def adopt(self, source: Self, rescaling: Rescaling) -> None:
        if set(source.blocks) != set(self.blocks):
            raise InputError(
                f"its parallel bias has other blocks ({source.n_components}) than this run's "
                f"({self.n_components}); expected the same [parallel_bias] blocks"
            )
        theirs: dict[Block, tuple[Any, int]] = {
            block: (group, k)
            for group in source.block_groups()
            for k, block in enumerate(group.blocks)
        }
        bases: Any = list(zip(self.bases, source.bases, strict=True))
        for group in self.block_groups():
            for k, block in enumerate(group.blocks):
                other, place = theirs[block]
                if isinstance(group, DenseBlocks):
                    group.adopt(other, k, place, bases, rescaling)
                elif isinstance(group, TrainBlock):
                    group.hill_train.adopt(other.hill_train, rescaling)
        self.n_hills = source.n_hills.clone()

    def check_state(self, state_dict: Mapping[str, Tensor], prefix: str) -> None:
        ours = self.membership.cpu()
        if not torch.equal(state_dict.get(prefix + "membership", ours).cpu(), ours):
            raise InputError("state: it was saved with other blocks in its parallel bias")


def _height_scales(
    blocks: Sequence[Block], bases: Sequence[FourierBasis], sigma: Sequence[float]
) -> Tensor:
    """A larger block fills more slowly and would take all the time, so its hills are taller."""
    covered = [math.sqrt(2 * math.pi) * s / b.period for s, b in zip(sigma, bases, strict=True)]
    per_cv = torch.tensor(covered, dtype=torch.float64).clamp(max=1.0).log().mean()
    sizes = torch.tensor([len(block) for block in blocks], dtype=torch.float64)
    return torch.exp(per_cv * (sizes.mean() - sizes))
