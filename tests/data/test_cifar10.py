"""CIFAR-10 from a copy, or from a mirror on loopback."""

import pickle
import socket

import numpy as np
import pytest
from torchvision.datasets import CIFAR10

from fogda_torch._disk import downloads
from tests.data.sets import STACK, load, pixels
from tests.server import served
from tests.tiny_runs import tiny


@pytest.mark.filterwarnings("error:.*align")
@pytest.mark.parametrize("path", ["copy", f"copy/{CIFAR10.base_folder}", CIFAR10.filename, "."])
def test_cifar10_from_a_local_copy(cifar, path):
    assert np.array_equal(pixels(cifar / path, name="cifar10"), STACK)


def test_cifar10_is_downloaded_once(cifar, monkeypatch):
    with served(cifar) as url:
        monkeypatch.setattr(CIFAR10, "url", f"{url}/{CIFAR10.filename}")
        assert np.array_equal(pixels(None, name="cifar10"), STACK)
    assert load(None, name="cifar10").labels.tolist() == [0, 1] * 4


@pytest.mark.usefixtures("cifar")
def test_a_silent_mirror_times_out(train, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        host, port = silent.getsockname()
        message = train(*tiny(f"http://{host}:{port}/cifar.tar.gz", data="cifar10"), status=2).err
    assert "Set data.path" in message
    assert "For image files, use data=images." in message


def test_a_mirror_that_breaks_off_is_named(cifar, train):
    with served(cifar, cut=True) as url:
        assert "broke off" in train(*tiny(f"{url}/{CIFAR10.filename}", data="cifar10"), status=2).err


def test_an_altered_copy_is_not_unpickled(cifar, train):
    (cifar / "copy" / CIFAR10.base_folder / "data_batch_1").write_bytes(pickle.dumps("altered"))
    assert "not a whole copy" in train(*tiny(cifar / "copy", data="cifar10"), status=2).err
