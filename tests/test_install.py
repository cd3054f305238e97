"""The package as pip installs it, used from outside the checkout.

The new environment borrows the dependencies of this one, so that nothing is downloaded.
"""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.processes import ROOT, environment

# What `pip install .` does not bring.
EXTRA = ("pytorch_lightning", "hydra", "omegaconf", "torchvision", "torch_fidelity", "matplotlib", "PIL")


def call(*command, cwd, status=0):
    variables = {key: value for key, value in environment().items() if key != "PYTHONPATH"}
    result = subprocess.run(list(map(str, command)), cwd=cwd, env=variables, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def source(route, folder):
    copy = folder / "source"
    shutil.copytree(ROOT / "fogda_torch", copy / "fogda_torch", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "configs", copy / "configs")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if route == "wheel":
        call(sys.executable, "-m", "hatchling", "build", "--target", "wheel", cwd=copy)
        return next((copy / "dist").iterdir())
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "--message", "Test"]):
        call("git", *arguments, cwd=copy)
    return f"git+{copy.as_uri()}"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """For each route, an environment's bin folder and the package's files in it."""
    found = {}
    for route in ("wheel", "git"):
        folder = tmp_path_factory.mktemp(route)
        venv.create(folder / "env", symlinks=True)
        packages = Path(sysconfig.get_path("purelib", vars={"base": folder / "env"}))
        # A path in a .pth file does not bring in its own .pth files, among them this checkout's.
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--no-compile"]
        call(folder / "env/bin/python", "-m", "pip", "install", *offline, source(route, folder), cwd=folder)
        shutil.rmtree(folder / "source")
        files = {f.relative_to(packages): f.read_bytes() for f in packages.glob("fogda_torch/**/*") if f.is_file()}
        found[route] = folder / "env/bin", files
    return found


def test_the_installed_package(installed, tmp_path):
    """One test, so that only one worker builds the environments."""
    (wheel, wheel_files), (git, git_files) = installed.values()
    assert wheel_files == git_files

    short = ["iterations=2", "model.g_width=2", "model.d_width=2", "metrics.samples=20", "metrics=proxy"]
    assert "Run finished" in call(wheel / "fogda-train", "experiment=demo", *short, "out_dir=run", cwd=tmp_path)
    call(git / "fogda", "sample", "run", cwd=tmp_path)
    assert (tmp_path / "grid.png").stat().st_size > 1000
    assert "proxy_fd" in call(git / "fogda", "evaluate", "run", "--weights", "ema", cwd=tmp_path)
    assert "Overall best" in call(wheel / "fogda", "report", "run", cwd=tmp_path)

    (tmp_path / "game.csv").write_text("2,-1\n-1,1\n")
    (tmp_path / "without_extra.py").write_text(
        f"""
import sys, torch
sys.modules.update(dict.fromkeys({EXTRA!r}))
import fogda_torch, fogda_torch.constraints
from fogda_torch import cli
from fogda_torch.gan import *
from fogda_torch.runs import load_generator

assert load_generator("run")(torch.randn(1, 128), torch.tensor([3])).shape == (1, 3, 32, 32)
assert fogda_torch.__file__.startswith(sys.prefix)
cli.main(["game", "game.csv", "--json"])
for command in (cli.train, *(lambda name=name: cli.main([name, "run"]) for name in ("sample", "evaluate", "report"))):
    try:
        command()
    except SystemExit as exit:
        assert exit.code == 2
"""
    )
    answer, *errors = call(git / "python", "without_extra.py", cwd=tmp_path).splitlines()
    assert json.loads(answer)["value"] == pytest.approx(0.2)
    assert ['pip install ".[gan]"' in line for line in errors] == [True] * 4
