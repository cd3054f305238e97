import hashlib
import os
import pickle
import re
import sys
import tarfile
import warnings
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from fogda_torch import cli
from tests.programs import main_of
from tests.runs.quick_train import shorten_snapshots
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
    path = tmp_path_factory.mktemp("data") / "images.npz"
    write_images(path)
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
def short_snapshots(monkeypatch, request):
    if not request.node.get_closest_marker("full_snapshots"):
        shorten_snapshots(monkeypatch)


@pytest.fixture
def fogda(capsys, short_snapshots):
    return _in_process(cli.main, capsys)


@pytest.fixture
def quick_checks(monkeypatch, short_snapshots):
    """`fogda check` times as few iterations as it can, compiles nothing, and leaves its garbage."""
    monkeypatch.setattr("fogda_torch.check._timing._SECONDS", 0)
    monkeypatch.setattr("fogda_torch.check._results.gc", mock.Mock())
    monkeypatch.setattr(torch, "compile", lambda network: network)


@pytest.fixture
def train(capsys, tmp_path, monkeypatch, short_snapshots):
    monkeypatch.chdir(tmp_path)
    return _in_process(cli.train, capsys)


@pytest.fixture
def script(capsys, monkeypatch, tmp_path):
    """A function that runs a script or an example in `tmp_path`, and returns what it prints."""

    def run(command, *more):
        name, *arguments = command.split()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments, *map(str, more)])
        main_of(name)()
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed)
        return printed

    return run


@pytest.fixture(scope="session")
def finished_run(images, tmp_path_factory):
    """A scored la_fogda run. Tests copy it before they change it."""
    folder = tmp_path_factory.mktemp("finished") / "run"
    settings = tiny(images, optimizer="la_fogda", metrics="proxy", out_dir=folder)
    with pytest.MonkeyPatch.context() as patch:
        shorten_snapshots(patch)
        assert _status_of(cli.train, [*settings, "metrics.samples=40", "metrics.last_iterate=true"]) == 0
    return folder


@pytest.fixture(scope="session")
def seeded_inception(tmp_path_factory):
    """A file of random weights for the Inception network."""
    from torch_fidelity.feature_extractor_inceptionv3 import FeatureExtractorInceptionV3

    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "load", lambda *_, **__: None)
        patch.setattr(FeatureExtractorInceptionV3, "load_state_dict", lambda *_: None)
        network = FeatureExtractorInceptionV3("seeded", ["2048"], feature_extractor_weights_path="none")
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.Linear):
            torch.nn.init.kaiming_normal_(layer.weight)
    path = tmp_path_factory.mktemp("inception") / "weights.pth"
    torch.save(network.state_dict(), path)
    return path


@pytest.fixture
def small_inception_input(monkeypatch):
    """torch-fidelity enlarges images to 75 pixels, the fewest that its network takes, in place of 299."""
    monkeypatch.setattr("torch_fidelity.feature_extractor_inceptionv3.FeatureExtractorInceptionV3.INPUT_IMAGE_SIZE", 75)


@pytest.fixture
def cifar(tmp_path, monkeypatch):
    """Eight images in CIFAR-10's format, with torchvision's checksums set to theirs."""
    from torchvision.datasets import CIFAR10

    from tests.data.sets import STACK

    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    base = tmp_path / "copy" / CIFAR10.base_folder
    base.mkdir(parents=True)

    def write(name, content):
        # Python 2 wrote a dtype's two flags as 0 and 1, where Python 3 writes False and True.
        (base / name).write_bytes(pickle.dumps(content, protocol=2).replace(b"\x89\x88\x87", b"K\x00K\x01\x87"))
        return hashlib.md5((base / name).read_bytes()).hexdigest()

    batch = {"data": STACK.transpose(0, 3, 1, 2).reshape(8, -1), "labels": [0, 1] * 4}
    monkeypatch.setattr(CIFAR10, "train_list", [["data_batch_1", write("data_batch_1", batch)]])
    monkeypatch.setattr(CIFAR10, "test_list", [])
    monkeypatch.setitem(CIFAR10.meta, "md5", write("batches.meta", {"label_names": ["a", "b"]}))
    archive = tmp_path / CIFAR10.filename
    with tarfile.open(archive, "w:gz") as tar:
        tar.add(base, CIFAR10.base_folder)
    monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(archive.read_bytes()).hexdigest())
    return tmp_path
