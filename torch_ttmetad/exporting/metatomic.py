"""The bias as a metatomic model. Imported only for that preset."""

import tempfile
from pathlib import Path

# metatomic compares annotations with these very objects.
from typing import Dict, List, Optional  # noqa: UP035

import torch
from metatensor.torch import Labels, TensorBlock, TensorMap
from metatomic.torch import AtomisticModel, ModelCapabilities, ModelMetadata, ModelOutput, System
from torch import Tensor, nn

_ATOMIC_TYPES = list(range(119))  # the bias goes by an atom's place in the list, not its element


class ForMetatomic(nn.Module):
    """Systems -> the energy of each. `inner` maps positions and a box to an energy."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(
        self,
        systems: List[System],  # noqa: UP006
        outputs: Dict[str, ModelOutput],  # noqa: UP006
        selected_atoms: Optional[Labels] = None,  # noqa: UP045
    ) -> Dict[str, TensorMap]:  # noqa: UP006
        results: Dict[str, TensorMap] = {}  # noqa: UP006
        if "energy" not in outputs:
            return results
        if outputs["energy"].sample_kind != "system":
            raise ValueError("the bias has an energy for each system, but none for each atom")
        energies: List[Tensor] = []  # noqa: UP006
        n_atoms, needs_gradient = 0, False
        for system in systems:
            box: Optional[Tensor] = system.cell if bool(system.pbc.any()) else None  # noqa: UP045
            energies.append(self.inner(system.positions, box))
            n_atoms += len(system)
            needs_gradient = needs_gradient or system.positions.requires_grad
            needs_gradient = needs_gradient or system.cell.requires_grad
        if selected_atoms is not None:  # noqa: SIM102  TorchScript needs the test on its own
            if len(selected_atoms) != n_atoms:
                raise ValueError(
                    "the bias needs whole systems with their atoms in the run's order, but found "
                    "a selection of atoms, as from an engine with ghost atoms"
                )
        values = torch.stack(energies).unsqueeze(-1)
        if not needs_gradient:
            # After calls with gradients TorchScript may ask for one here too, and then metatomic
            # cannot convert the unit in place.
            values = values.detach()
        indices = torch.arange(len(systems), device=values.device).unsqueeze(-1)
        samples, properties = Labels(["system"], indices), Labels(["energy"], indices[:1])
        components: List[Labels] = []  # noqa: UP006
        block = TensorBlock(values, samples, components, properties)
        results["energy"] = TensorMap(Labels(["_"], indices[:1]), [block])
        return results


def archive_of(inner: nn.Module, cv_names: list[str]) -> bytes:
    """The file that metatomic itself writes, for a module in eV and angstrom."""
    capabilities = ModelCapabilities(
        outputs={"energy": ModelOutput(unit="eV", sample_kind="system")},
        atomic_types=_ATOMIC_TYPES,
        interaction_range=float("inf"),
        length_unit="angstrom",
        supported_devices=["cpu", "cuda"],
        dtype="float64",
    )
    metadata = ModelMetadata(
        name="torch-ttmetad bias",
        description=f"A frozen metadynamics bias along {', '.join(cv_names)}",
        references={"implementation": ["arXiv:2603.13549"]},
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "archive.pt"
        AtomisticModel(ForMetatomic(inner).eval(), metadata, capabilities).save(path)
        return path.read_bytes()
