"""Learn a CV while sampling along it, on the Mueller-Brown potential hidden in 10 dimensions.

Each round samples under a bias along an autoencoder's bottleneck, reweights the frames, and
trains the autoencoder again. Plain dynamics gets the same number of steps, for comparison.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torch_ttmetad import TorchCV, TTMetadynamics, reweight, run_langevin
from torch_ttmetad.models import MuellerBrown

KT, DIMENSION, WALKERS = 7.0, 10, 128
torch.manual_seed(0)
ROTATION = torch.linalg.qr(torch.randn(DIMENSION, DIMENSION)).Q
SURFACE = MuellerBrown().float()


def potential(positions: Tensor) -> Tensor:
    """(walkers, 1, 10) -> (walkers). Eight directions are stiff springs."""
    plain = positions[:, 0] @ ROTATION
    return SURFACE(plain[:, :2]) + 500 * plain[:, 2:].square().sum(-1)


def is_beyond_barrier(points: Tensor) -> Tensor:
    return points[..., 1] - points[..., 0] < 1.4


def exact_difference() -> float:
    grid = torch.cartesian_prod(torch.linspace(-2, 1.5, 700), torch.linspace(-0.8, 2.5, 700))
    log_density, beyond = -SURFACE(grid) / KT, is_beyond_barrier(grid)
    return float(log_density[~beyond].logsumexp(0) - log_density[beyond].logsumexp(0))


class Autoencoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Flatten(), nn.Linear(DIMENSION, 16), nn.Tanh())
        self.bottleneck = nn.Sequential(nn.Linear(16, 1), nn.BatchNorm1d(1, affine=False))
        self.decoder = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, DIMENSION))

    def forward(self, positions: Tensor) -> Tensor:
        """The CV, between -1 and 1."""
        return torch.tanh(self.bottleneck(self.encoder(positions)) / 4)

    def fit(self, frames: Tensor, weights: Tensor, epochs: int) -> None:
        optimiser = torch.optim.Adam(self.train().parameters(), lr=0.01)
        for _ in range(epochs):
            batch = frames[torch.multinomial(weights, 512, replacement=True)]
            loss = (self.decoder(4 * self(batch)) - batch[:, 0]).square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        self.eval()


def sample(
    network: Autoencoder, start: Tensor, out: Path, steps: int, seed: int, biased: bool
) -> tuple[Tensor, Tensor]:
    """The frames, and the weights that undo the bias."""
    metad = TTMetadynamics([TorchCV("z", network, (-1, 1))], 0.03, 0.05 * KT, 10, KT)
    frames: list[Tensor] = []
    options = {"steps": steps, "timestep": 0.01, "pace": 50, "stride": 10, "friction": 4.0}
    run_langevin(
        metad,
        potential,
        start,
        out,
        seed=seed,
        frozen=not biased,
        observer=frames.append,
        **options,
    )
    return torch.cat(frames), torch.tensor(reweight(out, discard=0).weights)


def describe(label: str, frames: Tensor, weights: Tensor) -> None:
    beyond = is_beyond_barrier(frames[:, 0] @ ROTATION)
    crossings = int(beyond.reshape(-1, WALKERS).diff(dim=0).sum())
    with np.errstate(divide="ignore"):
        difference = np.log(weights[~beyond].sum().item()) - np.log(weights[beyond].sum().item())
    print(f"{label}: {crossings} crossings, free-energy difference {difference:.2f} kT")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=6000, help="in each round")
    parser.add_argument("--out", type=Path, default=Path("run"))
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the compression")
    steps, out = arguments.steps, arguments.out
    start = (torch.tensor([-0.56, 1.44] + [0.0] * 8) @ ROTATION.T).expand(WALKERS, 1, -1)

    network = Autoencoder().eval()
    frames, weights = sample(network, start, out / "plain", steps * arguments.rounds, 0, False)
    describe("plain dynamics", frames, weights)
    frames, weights = frames[: 50 * WALKERS], weights[: 50 * WALKERS]  # a short first look
    for number in range(1, arguments.rounds + 1):
        # Weights to a small power aim at a hotter ensemble, in which the barrier counts too.
        network.fit(frames, weights**0.1, epochs=600)
        frames, weights = sample(
            network, frames[-WALKERS:], out / f"round{number}", steps, number, True
        )
        describe(f"round {number}", frames, weights)
    print(f"exact: {exact_difference():.2f} kT")


if __name__ == "__main__":
    main()
