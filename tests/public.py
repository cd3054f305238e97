"""The package's public names."""

import importlib

MODULES = ["", ".optim", ".constraints", ".vi", ".games", ".gan", ".gan.losses", ".metrics", ".runs", ".cli"]


def public_names():
    """Each class and function, by its dotted name."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"fogda_torch{suffix}")
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = getattr(module, name)
    return found
