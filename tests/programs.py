"""The scripts and the examples, by their short names, such as `bench_data` and `autoencoder`."""

import importlib

from tests.processes import ROOT

_FOLDERS = ("scripts/benchmarks", "scripts/experiments", "examples")


def main_of(name):
    """The `main` function of the one program that has this name."""
    (file,) = [file for folder in _FOLDERS for file in _candidates(ROOT / folder, name) if file.exists()]
    module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
    return importlib.import_module(module).main


def _candidates(folder, name):
    return [folder / f"{name}.py", folder / name / "__main__.py"]
