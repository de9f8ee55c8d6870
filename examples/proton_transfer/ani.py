"""ANI-1ccx (Smith et al., 2019) for one small molecule in vacuum. Needs the extra `ani`.

torchani's own symmetry functions and networks get a fixed list of all pairs and triples. With no
search for neighbours the model can be traced, which nearly halves the cost of a step.
"""

import itertools
import warnings

import torch
from torch import Tensor, nn

with warnings.catch_warnings(action="ignore"):
    import torchani

ELEMENTS = "HOOCCCHHH"  # of the atoms of malonaldehyde.data, in order


class SmallMoleculeAni(nn.Module):
    def __init__(self, elements: str) -> None:
        super().__init__()
        # One network of the eight, and no atomic reference energies, which float32 would blur.
        self.aev, self.networks = list(torchani.models.ANI1ccx()[0])[-3:-1]
        atoms = range(len(elements))
        self.atoms_of = {
            element: torch.tensor([i for i in atoms if elements[i] == element])
            for element in sorted(set(elements))
        }
        others = [[j for j in atoms if j != i] for i in atoms]
        self.others = torch.tensor(others)
        self.ends = torch.tensor([list(itertools.combinations(row, 2)) for row in others])
        # These sum an atom's terms by the species of its neighbour, or of its two neighbours.
        species = torch.tensor(["HCNO".index(element) for element in elements])
        pairs = self.aev.triu_index[species[self.ends].unbind(-1)]
        self.by_species = nn.functional.one_hot(species[self.others], 4).mT.float()
        self.by_pair = nn.functional.one_hot(pairs, 10).mT.float()

    def forward(self, positions: Tensor, types: Tensor, box: Tensor) -> Tensor:
        """Angstrom -> hartree."""
        aev, positions = self.aev, positions.float()
        distances = (positions[self.others] - positions[:, None]).norm(dim=-1).clamp(max=aev.Rcr)
        radial = torchani.aev.radial_terms(aev.Rcr, aev.EtaR, aev.ShfR, distances)
        arms = (positions[self.ends] - positions[:, None, None]).movedim(2, 0)
        is_near = (arms.detach().norm(dim=-1) < aev.Rca).all(0)
        angular = torchani.aev.angular_terms(aev.Rca, aev.ShfZ, aev.EtaA, aev.Zeta, aev.ShfA, arms)
        sums = self.by_species @ radial, (self.by_pair * is_near[:, None]) @ angular
        features = torch.cat([part.flatten(1) for part in sums], dim=1)
        energies = [self.networks[name](features[rows]) for name, rows in self.atoms_of.items()]
        return torch.cat(energies).sum()


def build() -> nn.Module:
    model = SmallMoleculeAni(ELEMENTS).requires_grad_(False).eval()
    count = len(ELEMENTS)
    example = torch.rand(count, 3).double(), torch.ones(count).long(), torch.zeros(3, 3).double()
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.freeze(torch.jit.trace(model, example, check_trace=False))
