"""ANI-1ccx (Smith et al., 2019) as a potential for `ttmetad run`. Needs the extra `ani`."""

import warnings

import torch
from torch import Tensor, nn

ELEMENT_OF_TYPE = "CHCONHH"  # the atom types of system.data, in order


class Ani(nn.Module):
    species: Tensor

    def __init__(self) -> None:
        super().__init__()
        with warnings.catch_warnings(action="ignore"):
            import torchani

        # One network of the eight, and no atomic reference energies, which float32 would blur.
        self.model = torchani.models.ANI1ccx()[0]
        del self.model[-1]
        species = ["HCNO".index(element) for element in ELEMENT_OF_TYPE]
        self.register_buffer("species", torch.tensor(species))

    def forward(self, positions: Tensor, types: Tensor, box: Tensor) -> Tensor:
        """Angstrom -> hartree. The molecule is in vacuum, so the box is not used."""
        return self.model((self.species[types - 1][None], positions[None])).energies[0]


def build() -> nn.Module:
    return Ani().requires_grad_(False)
