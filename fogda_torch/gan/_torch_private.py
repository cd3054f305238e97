"""All that `gan` needs of torch's private parts. tests/gan/test_private_parts.py fails when one of them is gone."""

import sys

from torch import nn

# `torch.compile` wraps a module, and keeps it under this name.
COMPILED_ORIGINAL = "_orig_mod"
# How the names of the vectors of torch's two spectral norms end.
POWER_ITERATES = ("._u", "._v", "weight_u", "weight_v")


def has_submodule(module: nn.Module, name: str) -> bool:
    """Whether a submodule is registered under this name, even if it is `None` for now."""
    return name in module._modules


def is_compiler_loaded() -> bool:
    """Whether anything can have been compiled. Asking in this way does not import the compiler, which is slow."""
    return "torch._dynamo" in sys.modules
