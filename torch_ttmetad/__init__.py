"""Tensor-train metadynamics (arXiv:2603.13549) in PyTorch.

The names in `__all__` are the public surface. Subpackages are internal, except for what the
manual's API reference lists.
"""

import lazy_loader

from . import _modules

__version__ = "0.3.0"

_modules.install_finder()

# Imported on first use, so that `ttmetad --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
