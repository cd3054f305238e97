"""CIFAR-10 from a copy, or from a mirror on loopback."""

import pickle
import socket
from types import SimpleNamespace

import numpy as np
import pytest
from torchvision.datasets import CIFAR10

from fogda_torch._common.checks import InputError
from fogda_torch._disk import downloads
from fogda_torch.data import _cifar10
from tests.data.sets import STACK, load, pixels
from tests.server import served
from tests.tiny_runs import tiny


@pytest.fixture(autouse=True)
def _no_real_mirror(monkeypatch):
    monkeypatch.setattr(_cifar10, "_MIRROR", "not a URL")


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
    assert "data=images" in message


def test_a_mirror_that_breaks_off_is_named(cifar, train):
    with served(cifar, cut=True) as url:
        assert " bytes" in train(*tiny(f"{url}/{CIFAR10.filename}", data="cifar10"), status=2).err


def test_an_altered_copy_is_not_unpickled(cifar, train):
    (cifar / "copy" / CIFAR10.base_folder / "data_batch_1").write_bytes(pickle.dumps("altered"))
    assert "intact copy" in train(*tiny(cifar / "copy", data="cifar10"), status=2).err


@pytest.fixture
def sources(cifar, monkeypatch):
    """Sets the official source and the mirror, each of a kind, and gives the kinds that are then asked, in order."""
    seconds_per_chunk = {"slow": 100, "slower": 200}
    asked = []
    clock = SimpleNamespace(now=0, sleep=lambda _: None)

    def monotonic():
        clock.now += seconds_per_chunk.get(asked[-1], 0)
        return clock.now

    def download(url, path, min_speed):
        asked.append(url.partition("?")[2])
        downloads.download(url, path, min_speed)

    def set_up(official, mirror):
        monkeypatch.setattr(CIFAR10, "url", f"{urls[official]}?{official}")
        monkeypatch.setattr(_cifar10, "_MIRROR", f"{urls[mirror]}?{mirror}")
        return asked

    clock.monotonic = monotonic
    monkeypatch.setattr(downloads, "time", clock)
    monkeypatch.setattr(downloads, "_CHUNK_BYTES", 4096)
    monkeypatch.setattr(_cifar10, "download", download)
    (cifar / "error.html").write_text("<p>Try again later</p>")
    with served(cifar) as whole, served(cifar, cut=True) as cut:
        urls = dict.fromkeys(("good", "slow", "slower"), f"{whole}/{CIFAR10.filename}")
        urls |= {"missing": f"{whole}/nothing", "wrong": f"{whole}/error.html", "cut": f"{cut}/{CIFAR10.filename}"}
        yield set_up


@pytest.mark.parametrize(
    ("official", "mirror", "expected"),
    [
        ("good", "missing", "good"),
        ("missing", "good", "missing good"),
        ("cut", "good", "cut good"),
        ("wrong", "good", "wrong good"),
        ("slow", "good", "slow good"),
        ("missing", "slow", "missing slow"),
        ("slow", "wrong", "slow wrong slow"),
        ("slow", "slower", "slow slower slow"),
        ("slower", "slow", "slower slow slow"),
    ],
)
def test_a_slow_or_failing_source_gives_way_to_the_other(sources, cifar, official, mirror, expected):
    asked = sources(official, mirror)
    assert np.array_equal(pixels(None, name="cifar10"), STACK)
    assert asked == expected.split()
    assert [file.name for file in (cifar / "cache/cifar10").iterdir()] == [CIFAR10.base_folder]


def test_if_both_sources_fail_both_are_named(sources, cifar):
    sources("missing", "wrong")
    with pytest.raises(InputError, match=rf"\?missing.*404.*\?wrong.*{CIFAR10.tgz_md5}"):
        load(None, name="cifar10")
    assert list((cifar / "cache/cifar10").iterdir()) == []


def test_a_users_url_is_the_only_one_that_is_tried(sources):
    asked = sources("missing", "good")
    with pytest.raises(InputError, match="404"):
        load(CIFAR10.url, name="cifar10")
    assert asked == ["missing"]
