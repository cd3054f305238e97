import os
import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

from fogda_torch import cli
from tests.stored.cases import write_images
from tests.tiny_runs import tiny


@pytest.fixture(scope="session", autouse=True)
def _own_caches(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FOGDA_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("TORCH_HOME", str(tmp_path_factory.mktemp("torch")))
        for name in [name for name in os.environ if name.startswith(("SLURM", "WANDB", "MLFLOW"))]:
            patch.delenv(name)
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture(params=["cpu", *["cuda"] * torch.cuda.is_available()])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    write_images(path := tmp_path_factory.mktemp("data") / "images.npz")
    return path


def _status_of(command, arguments):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        patch.setattr(sys, "argv", ["command", *map(str, arguments)])
        try:
            command()
        except SystemExit as exit:
            return exit.code
    return 0


def _in_process(command, capsys):
    """The real command, without the seconds that a new process spends on imports."""

    def run(*arguments, status=0):
        capsys.readouterr()
        found = _status_of(command, arguments)
        out, err = capsys.readouterr()
        assert found == status, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def fogda(capsys):
    return _in_process(cli.main, capsys)


@pytest.fixture
def train(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return _in_process(cli.train, capsys)


@pytest.fixture(scope="session")
def finished_run(images, tmp_path_factory):
    """A scored la_fogda run. Tests copy it before they change it."""
    folder = tmp_path_factory.mktemp("finished") / "run"
    settings = tiny(images, optimizer="la_fogda", metrics="proxy", out_dir=folder)
    assert _status_of(cli.train, [*settings, "metrics.samples=40", "metrics.last_iterate=true"]) == 0
    return folder
