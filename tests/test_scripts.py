"""The scripts behind the docs' figures, at sizes that take seconds. No test here judges a time."""

import importlib.util
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

from fogda_torch import MatrixGame, solve
from scripts.experiments import paper_figures
from tests.processes import ROOT


@pytest.fixture
def script(capsys, monkeypatch, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        folder = "benchmarks" if name.startswith("bench_") else "experiments"
        importlib.import_module(f"scripts.{folder}.{name}").main()
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("bench_games --sizes 6 --other-size 6 --no-pdlp", "diagonal"),
        ("bench_training --rounds 1 --width-divisor 64 --iterations 1", "train.py"),
        ("bench_memory iterations=10 checkpoint_every=1 metrics=none model.g_width=2", "1 of 5"),
        ("noisy_bilinear --steps 20", r"Adam, lr 0.01 \| n = 10"),
        ("paper_figures --seeds 2 --iterations 20", "pgda"),
        ("score_ranking --seen 30 --count 20", "1 class"),
        ("bench_solver --only Braess", "Braess"),
        ("bench_solver --only Nash --seconds 0.001 --rounds 1", "Nash game, 10,000 players"),
        ("bench_solver_costs --unknowns 50 --side 8 --rounds 1", "own cost 1"),
        ("bench_modes --rounds 1 --iterations 1 --width-divisor 64 --eager", "trainer.precision=bf16-mixed"),
        ("bench_data --images 20 --size 32 --photos 2 --photo-width 300", "200"),
    ],
)
def test_a_script_prints_its_table(script, command, row):
    out = script(*command.split())
    assert re.search(rf"^\| {row} \| \d", out, re.MULTILINE)
    assert not re.search(r"\b(nan|inf)\b", out)


def test_the_optimizer_benchmark_counts_memory(script, monkeypatch):
    from scripts.benchmarks import bench_optimizer

    monkeypatch.setattr(bench_optimizer, "MODELS", {"linear": lambda: torch.nn.Linear(64, 64)})
    monkeypatch.delitem(bench_optimizer.OPTIMIZERS, "FOGDAVI, compiled")
    states = dict(re.findall(r"^\| (\w+) \|.* \| (\S+) \| \S+ \|$", script("bench_optimizer"), re.MULTILINE))
    assert (states["Adam"], states["FOGDAVI"]) == ("2.0", "4.0")


@pytest.mark.parametrize("method", paper_figures.NAMES)
def test_the_batched_figures_show_what_solve_gives(method):
    A = torch.rand(2, 50, 50, dtype=torch.float64)
    batched = paper_figures.residuals(method, A, [10, 20], (3, 100) if method == "fogda_vi" else ())
    game, start = MatrixGame(A[1]), torch.full((100,), 1 / 50, dtype=torch.float64)
    lipschitz = torch.linalg.matrix_norm(A[1], 2).item()
    result = solve(game.operator, start, game.constraint, method, lipschitz=lipschitz, max_iter=20)
    np.testing.assert_allclose(batched[:, -1, 1], result.history[1:], rtol=1e-9)


def test_the_demos_quality_is_judged(script, train):
    train("experiment=demo", "iterations=1", "metrics=none", "model.g_width=2", "out_dir=run")
    real, samples = (
        float(share) for share in re.findall(r"% \| ([\d.]+)%", script("demo_quality", "run", "--steps", 60))
    )
    assert real > 60 > 30 > samples


def test_the_demo_script_installs_once_and_passes_its_arguments_on(tmp_path):
    root = tmp_path / "a clone"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    shutil.copy(ROOT / "pyproject.toml", root)
    (root / ".venv/bin").mkdir(parents=True)
    for name in ("pip", "python"):
        (root / ".venv/bin" / name).write_text(f'#!/bin/sh\necho {name} "$@"\n')
        (root / ".venv/bin" / name).chmod(0o755)
    first, second = (subprocess.check_output([root / "scripts/demo", "seed=1"], text=True) for _ in range(2))
    assert second == f"python {root}/train.py experiment=demo seed=1\n"
    assert first.endswith(f"--editable {root}[gan]\n{second}")


@pytest.mark.parametrize("name", ["bench_games", "paper_figures"])
def test_a_script_is_found_without_its_folder(name):
    assert importlib.util.find_spec(f"scripts.{name}").origin.endswith(f"{name}.py")
