"""Imports run one way, and each command loads only what it needs."""

import ast
import graphlib

import pytest

from tests.processes import ROOT, python

PACKAGE = ROOT / "fogda_torch"
_PARTS = {"constraints": set(), "optim": {"constraints"}, "vi": {"constraints"}, "data": set()}
_PARTS["games"] = {"vi", "constraints"}
_PARTS["gan"] = {"optim"}
_PARTS["metrics"] = {"gan"}
_PARTS["runs"] = {"data", "gan", "metrics", "optim"}
_PARTS["report"] = {"runs", "metrics"}
_PARTS["check"] = {"runs", "data", "gan", "metrics", "optim"}
_PARTS["cli"] = {"check", "report", "runs", "metrics", "games"}
MODULES = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


@pytest.mark.parametrize("part", [*_PARTS, "_*.py"])
def test_a_part_imports_only_those_below_it(part):
    files = [
        file
        for file in PACKAGE.glob(part if "*" in part else f"{part}/*.py")
        if file.parent != PACKAGE or file.stem != "__init__"
    ]
    names = {name for file in files for name in imports(file)}
    used = {name.split(".")[1] for name in names if name.startswith("fogda_torch.")} & _PARTS.keys()
    assert files
    assert used - {part} <= _PARTS.get(part, set())
    assert part == "cli" or not {name.partition(".")[0] for name in names} & {"hydra", "omegaconf"}


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imports(file)) & MODULES.keys() for name, file in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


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
