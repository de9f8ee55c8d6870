"""A bias's torch state, laid out for the compiled kernel and kept up to date."""

import math

import numpy as np
import torch
from torch import Tensor

from ..bias.learned import LearnedBias
from ..bias.walls import Walls
from ..tt.basis import FourierBasis
from .entry import bias_kernel
from .layout import AXIS, PLAN, WALL
from .native import LANES, address
from .terms.evaluate import BLOCKS_AT_ONCE, SCRATCH_PART


def _aligned_zeros(*shape: int) -> np.ndarray:
    """float32 on a cache line, so that no vector straddles two."""
    raw = np.zeros(math.prod(shape) + 16, dtype=np.float32)
    start = -address(raw) % 64 // 4
    return raw[start : start + math.prod(shape)].reshape(shape)


def _to_spline(basis: FourierBasis) -> Tensor:
    """(knots + 3, modes): Fourier coefficients -> those of the interpolating cubic B-spline."""
    knots = max(128, 6 * basis.size)
    spacing = basis.period / knots
    frequencies, phases = basis.frequencies.cpu().double(), basis.phases.cpu().double()
    places = spacing * torch.arange(-1, knots + 2, dtype=torch.float64, device="cpu")
    waves = torch.cos(places[:, None] * frequencies - phases)
    return waves * basis.smoothed_amplitudes.cpu() * 3 / (2 + torch.cos(frequencies * spacing))


class CompiledBias:
    """Evaluates `bias` and `walls` for `width` CVs: the biased ones, then the logged ones."""

    def __init__(self, bias: LearnedBias, walls: Walls, width: int) -> None:
        self._bias = bias
        count = bias.dimension
        self.values, self.gradients = np.zeros(width), np.zeros(width)
        self._scratch = _aligned_zeros(4 * SCRATCH_PART)
        self._hills = _aligned_zeros(0, count + 1, LANES)
        self._hills_laid_out = 0
        self._splines = [_to_spline(basis) for basis in bias.tensor_train.bases()]
        self._tabulated: list[Tensor] = []
        self._tables: list[np.ndarray] = []
        self._origins, self._periods = np.array(bias.domain.origins), np.array(bias.domain.periods)

        self._axes = np.zeros(count, AXIS)
        for name in ("lower", "upper", "margin"):
            self._axes[name] = getattr(bias.domain, name).tolist()
        self._axes["origin"], self._axes["period"] = self._origins, self._periods
        self._axes["sharpness"] = bias.hills.sharpness.tolist()
        self._walls = np.zeros(len(walls.columns), WALL)
        self._walls["column"] = walls.columns.tolist()
        for name in ("kappa", "lower", "upper", "middle", "period"):
            self._walls[name] = getattr(walls, name).tolist()

        self.plan = np.zeros(1, PLAN)
        self.fill(n_axes=count, n_cvs=width, n_walls=len(self._walls), n_images=bias.hills.images)
        self.fill(axes=self._axes, walls=self._walls, scratches=self._scratch)
        self.fill(values=self.values, gradients=self.gradients)
        if bias.parallel is not None:
            self._harmonics = np.zeros(bias.parallel.coefficients.shape)
            self._axes["harmonics"] = [address(series) for series in self._harmonics]
            self._axes["n_harmonics"] = [size // 2 for size in bias.parallel.sizes]
            self.fill(has_parallel=1, kT=bias.parallel.kT)
        self.refresh()

    def fill(self, **fields: float | np.ndarray) -> None:
        """Set fields of the plan. The caller keeps the arrays alive."""
        for name, value in fields.items():
            self.plan[name] = address(value) if isinstance(value, np.ndarray) else value

    def refresh(self) -> None:
        """Catch up with deposits, compressions and loaded states."""
        cores = self._bias.tensor_train.coefficients()
        # Whatever empties the pending hills also replaces the cores.
        if not self._tabulated or cores[0] is not self._tabulated[0]:
            self._tabulate(cores)
            self._hills[:] = 0
            self._hills_laid_out = 0
        self._lay_out_hills()
        parallel = self._bias.parallel
        if parallel is not None:
            self._harmonics[:] = (parallel.coefficients * parallel.amplitudes).cpu().numpy()

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(rows, width) -> the energy's gradient, the bias, and the energy with walls."""
        values = np.ascontiguousarray(values, dtype=np.float64).reshape(-1, len(self.values))
        result = np.empty((len(values), len(self.values) + 2))
        bias_kernel().ctypes(address(self.plan), len(values), address(values), address(result))
        return result[:, :-2], result[:, -2], result[:, -1]

    def _tabulate(self, cores: list[Tensor]) -> None:
        self._tabulated, self._tables = cores, []
        for axis, spline, core in zip(self._axes, self._splines, cores, strict=True):
            left, modes, right = core.shape
            blocks = -(-right // LANES)
            padded = torch.nn.functional.pad(core.cpu().double(), (0, blocks * LANES - right))
            by_mode = padded.reshape(left, modes, blocks, LANES).permute(1, 2, 0, 3).flatten(1)
            # The last two rows are the kernel's working memory.
            table = _aligned_zeros(len(spline) + 2, by_mode.shape[1])
            table[:-2] = (spline @ by_mode).numpy()
            self._tables.append(table)
            axis["tables"], axis["products"] = address(table), address(table[-2])
            axis["slopes"], axis["n_knots"] = address(table[-1]), len(spline) - 3
            axis["left_rank"], axis["right_blocks"] = left, blocks

    def _lay_out_hills(self) -> None:
        hills = self._bias.hills
        first, count = self._hills_laid_out, len(hills.heights)
        blocks = -(-count // LANES)
        if blocks > len(self._hills):
            room = BLOCKS_AT_ONCE * math.ceil(2 * blocks / BLOCKS_AT_ONCE)
            grown = _aligned_zeros(room, *self._hills.shape[1:])
            grown[: len(self._hills)] = self._hills
            self._hills = grown
            self.fill(hills=grown)
        block, lane = np.divmod(np.arange(first, count), LANES)
        turns = (hills.centres.cpu().numpy()[first:] - self._origins) / self._periods
        self._hills[block, :-1, lane] = turns % 1.0
        self._hills[block, -1, lane] = hills.heights.cpu().numpy()[first:] * hills.lowering
        self._hills_laid_out = count
        self.fill(n_hill_blocks=blocks)
