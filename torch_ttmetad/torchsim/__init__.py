"""TT-Metadynamics around any TorchSim model, with each system of a batch a walker."""

try:
    import torch_sim  # noqa: F401
except ImportError as error:
    raise ImportError("TorchSim is not installed: pip install '.[torchsim]'") from error

from .model import MetadynamicsModel

__all__ = ["MetadynamicsModel"]
