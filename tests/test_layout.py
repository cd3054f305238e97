"""Imports run one way, packages use only what the others offer, and each command loads only what it needs."""

import ast
import compileall
import functools
import graphlib
import importlib
import shutil
import sys
from typing import NamedTuple

import pytest
import torch

from tests.processes import ROOT, python

SOURCE = ROOT / "fogda_torch"
# Any package may use these two, and all of their modules.
SHARED = {"_common", "_disk"}
MAY_USE = {
    "_common": set(),
    "_disk": set(),
    "constraints": set(),
    "optim": {"constraints"},
    "vi": {"constraints"},
    "games": {"vi", "constraints"},
    "data": set(),
    "gan": {"optim"},
    "metrics": {"gan"},
    "runs": {"data", "gan", "metrics", "optim"},
    "report": {"runs", "metrics", "gan"},
    "check": {"runs", "data", "gan", "metrics", "optim"},
    "cli": {"check", "report", "runs", "metrics", "gan", "games"},
}
MODULES = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in SOURCE.rglob("*.py")}


class Import(NamedTuple):
    module: str
    name: str | None  # `None` for `import module`

    @property
    def package(self):
        """The package of ours that is imported from, if it is one."""
        parts = f"{self.module}.{self.name}".split(".")
        return parts[1] if parts[0] == "fogda_torch" and parts[1] in MAY_USE else None


@functools.cache
def imports_in(file):
    found = []
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            found += [Import(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            found += [Import(node.module, alias.name) for alias in node.names]
    return found


def imports_of(package):
    return [found for file in (SOURCE / package).rglob("*.py") for found in imports_in(file)]


def offered_by(package):
    """Its public names, and those in its `internal.py`."""
    public = importlib.import_module(f"fogda_torch.{package}")
    offered = {Import(public.__name__, name) for name in getattr(public, "__all__", [])}
    return offered | offered_internally_by(package)


def offered_internally_by(package):
    file = SOURCE / package / "internal.py"
    if not file.exists():
        return set()
    names = [found.name for found in imports_in(file) if found.package == package]
    return {Import(f"fogda_torch.{package}.internal", name) for name in names}


def test_every_package_has_its_place():
    folders = {file.parent.name for file in SOURCE.glob("*/__init__.py")}
    assert folders == set(MAY_USE)
    assert [file.name for file in SOURCE.glob("*.py")] == ["__init__.py"]


@pytest.mark.parametrize("package", MAY_USE)
def test_a_package_imports_only_those_below_it(package):
    used = {found.package for found in imports_of(package)} - {package, None}
    assert used <= MAY_USE[package] | SHARED


@pytest.mark.parametrize("package", MAY_USE)
def test_a_package_imports_only_what_the_others_offer(package):
    for found in imports_of(package):
        if found.package in (package, None):
            continue
        if found.package in SHARED:
            assert not found.name.startswith("_")
        else:
            assert found in offered_by(found.package)


@pytest.mark.parametrize("package", [package for package in MAY_USE if offered_internally_by(package)])
def test_what_a_package_offers_exists_and_is_used(package):
    used = {found for other in MAY_USE if other != package for found in imports_of(other)}
    for offer in offered_internally_by(package):
        assert offer in used
        assert hasattr(importlib.import_module(offer.module), offer.name)


@pytest.mark.parametrize("package", [package for package in MAY_USE if package != "cli"])
def test_only_the_commands_know_of_hydra(package):
    libraries = {found.module.partition(".")[0] for found in imports_of(package)}
    assert not libraries & {"hydra", "omegaconf"}


def test_no_modules_import_each_other_in_a_circle():
    graph = {}
    for module, file in MODULES.items():
        names = {name for found in imports_in(file) for name in (found.module, f"{found.module}.{found.name}")}
        graph[module] = names & MODULES.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_every_warning_has_our_category():
    for file in MODULES.values():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn":
                categories = [ast.unparse(argument) for argument in node.args[1:]]
                assert categories in (["FogdaWarning"], ["SolverWarning"]), f"{file}, line {node.lineno}"


def test_a_default_step_enters_at_most_12_of_our_files():
    from fogda_torch import FOGDAVI

    param = torch.zeros(3, requires_grad=True)
    param.grad = torch.ones(3)
    optimizer = FOGDAVI([param])
    entered = set()
    before = sys.getprofile()
    sys.setprofile(lambda frame, *_: entered.add(frame.f_code.co_filename))
    try:
        optimizer.step()  # the first one also makes the state
        optimizer.step()
    finally:
        sys.setprofile(before)
    ours = {file for file in map(str, MODULES.values()) if file in entered}
    assert str(SOURCE / "optim/_update.py") in ours
    assert len(ours) <= 12, sorted(ours)


def test_the_architecture_page_says_why_each_file_of_optim_exists():
    page = (ROOT / "docs/architecture.md").read_text()
    files = [file.name for file in (SOURCE / "optim").glob("_[a-z]*.py")]
    assert [name for name in files if f"`{name}`" not in page] == []


def test_the_package_imports_where_only_bytecode_is_installed(tmp_path):
    copy = shutil.copytree(SOURCE, tmp_path / "fogda_torch", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(copy, quiet=1, legacy=True)
    for file in copy.rglob("*.py"):
        file.unlink()
    offers = {f"fogda_torch.{package}.internal": offered_internally_by(package) for package in MAY_USE}
    names = {module: sorted(offer.name for offer in found) for module, found in offers.items() if found}
    program = f"""
import importlib
from fogda_torch import FOGDAVI, MatrixGame, solve

for module, names in {names}.items():
    internal = importlib.import_module(module)
    assert internal.__file__.endswith(".pyc"), internal.__file__
    assert set(names) <= set(dir(internal)), module
"""
    result = python("-c", program, cwd=tmp_path, forked=True)
    assert result.returncode == 0, result.stderr


def test_released_import_paths():
    import fogda_torch
    from fogda_torch.vi import GameSolution, MatrixGame

    assert (MatrixGame, GameSolution) == (fogda_torch.games.MatrixGame, fogda_torch.games.GameSolution)
    assert fogda_torch.optim.FOGDAVI is fogda_torch.FOGDAVI
    assert {"solve", "constraints"} <= set(dir(fogda_torch))


def test_help_and_mistakes_come_before_torch_and_sampling_needs_no_lightning(finished_run, tmp_path):
    program = f"""
import contextlib, sys
from fogda_torch import cli

for command, *sys.argv[1:] in [
    (cli.main, "--help"), (cli.main, "sample", "nowhere"), (cli.main, "evaluate", "--samples", "x"),
    (cli.main, "game", "nothing.csv"), (cli.train, "--help"), (cli.train, "alhpa=3"), (cli.train, "alpha=1"),
    (cli.train, "data=images", "data.path=nowhere"), (cli.train, "-m", "data=images", "data.path=nowhere"),
]:
    with contextlib.suppress(SystemExit):
        command()
        raise AssertionError(sys.argv)
    assert "torch" not in sys.modules, sys.argv
cli.main(["sample", {str(finished_run)!r}, "--count", "1"])
assert not {{"pytorch_lightning", "torchvision"}} & sys.modules.keys()
"""
    result = python("-c", program, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
