"""Locks on file systems without `flock`, and waiting for a lock."""

import errno

import pytest

from fogda_torch._disk import cache, locks
from fogda_torch._disk.locks import Lock
from tests.tiny_runs import tiny

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK], ids=errno.errorcode.get)
def _without_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.05)


@pytest.mark.usefixtures("_without_flock")
def test_without_flock_a_living_holder_blocks_and_a_dead_one_does_not(tmp_path):
    first = Lock(tmp_path / "lock")
    second = Lock(tmp_path / "lock")
    assert first.acquire()
    assert not second.acquire()

    # A holder that dies leaves its lease in the file.
    lease = first.path.read_text()
    first.release()
    first.path.write_text(lease)
    assert second.acquire()
    second.release()


@pytest.mark.usefixtures("_without_flock")
def test_a_pre_empted_run_resumes_on_another_host(train, images, tmp_path, monkeypatch):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    train(*tiny(images, model="dcgan", iterations=1, out_dir="run"))
    for lock in tmp_path.rglob("*.lock"):
        lock.write_text("lease another-host 12 ab 3")
    assert "Run finished" in train("resume=run", "iterations=2").out


def test_a_wait_ends_and_names_its_file(tmp_path, monkeypatch):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "LONGEST_WAIT", 0.1)
    with cache.cache_entry("x"), pytest.warns(UserWarning, match=r"x\.lock"), cache.cache_entry("x") as path:
        assert path == tmp_path / "x"
