"""Downloads from a server on loopback that breaks off, fails and changes its file."""

import hashlib
import itertools
import random
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from fogda_torch._disk import downloads
from fogda_torch._disk.downloads import TooSlow, discard_partial, download
from fogda_torch._disk.locks import try_flock

CONTENT = random.Random(0).randbytes(1000)


class _Handler(BaseHTTPRequestHandler):
    """Each request takes the next entry of `server.plan`: the bytes to send before breaking off, or a status."""

    def do_GET(self):
        server = self.server
        step = server.plan.pop(0) if server.plan else len(server.content)
        if isinstance(step, str):
            return self.send_error(int(step))
        tag = f'"{hashlib.sha256(server.content).hexdigest()}"'
        continues = server.has_ranges and "Range" in self.headers and self.headers["If-Range"] == tag
        start = 0
        if continues:
            start = int(self.headers["Range"].removeprefix("bytes=").removesuffix("-"))
        server.starts.append(start)
        self.send_response(206 if continues else 200)
        self.send_header("ETag", tag)
        self.send_header("Content-Length", len(server.content) - start)
        if server.has_ranges:
            self.send_header("Accept-Ranges", "bytes")
        if continues:
            self.send_header("Content-Range", f"bytes {start}-{len(server.content) - 1}/{len(server.content)}")
        self.end_headers()
        self.wfile.write(server.content[start : start + step])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(downloads, "_PAUSES", (0, 0))
    monkeypatch.setattr(downloads, "_PAUSES_WITH_RANGES", (0, 0, 0))
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.content = CONTENT
        server.has_ranges = True
        server.plan = []
        server.starts = []
        server.url = f"http://127.0.0.1:{server.server_port}/file"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def assert_only_file(folder, content=CONTENT):
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {"file": content}


def test_it_resumes_where_it_was_cut_for_as_long_as_it_gets_further(server, tmp_path):
    server.plan = [100, "503", 100, 100, 0, 100, 100]
    download(server.url, tmp_path / "file")
    assert server.starts == [0, 100, 200, 300, 300, 400, 500]
    assert_only_file(tmp_path)


def test_a_server_without_ranges_is_asked_for_all_again(server, tmp_path):
    server.has_ranges = False
    server.plan = [600]
    download(server.url, tmp_path / "file")
    assert server.starts == [0, 0]
    assert_only_file(tmp_path)


@pytest.mark.parametrize("has_changed", [False, True])
def test_a_later_call_resumes_unless_the_file_has_changed(server, tmp_path, has_changed):
    server.plan = [600, "503", "503", "503"]
    with pytest.raises(OSError, match="503"):
        download(server.url, tmp_path / "file")
    assert not (tmp_path / "file").exists()
    server.content = CONTENT[::-1] if has_changed else CONTENT
    download(server.url, tmp_path / "file")
    assert server.starts == [0, 0 if has_changed else 600]
    assert_only_file(tmp_path, server.content)


def test_a_start_that_the_server_refuses_is_dropped(server, tmp_path):
    server.plan = [600, "416"]
    download(server.url, tmp_path / "file")
    assert server.starts == [0, 0]
    assert_only_file(tmp_path)


def test_a_missing_file_is_not_asked_for_twice_and_leaves_nothing(server, tmp_path):
    server.plan = ["404"]
    with pytest.raises(OSError, match="404"):
        download(server.url, tmp_path / "file")
    assert server.starts == []
    assert list(tmp_path.iterdir()) == []


def test_two_processes_never_write_to_one_file(server, tmp_path):
    with (tmp_path / ".file.partial").open("wb") as theirs:
        try_flock(theirs)
        download(server.url, tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == CONTENT
    assert (tmp_path / ".file.partial").read_bytes() == b""


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at the clock finds it 20 seconds later."""
    clock = SimpleNamespace(monotonic=itertools.count(step=20).__next__, sleep=lambda _: None)
    monkeypatch.setattr(downloads, "time", clock)


@pytest.mark.usefixtures("slow_clock")
@pytest.mark.parametrize(("plan", "speed", "kept"), [([100], 5, 100), ([400, 100], 0, 400), (["503"], 0, 0)])
def test_a_slow_or_stalled_download_is_given_up_and_can_be_resumed(server, tmp_path, plan, speed, kept):
    server.plan = list(plan)
    with pytest.raises(TooSlow) as raised:
        download(server.url, tmp_path / "file", min_speed=10)
    assert raised.value.speed == speed
    server.plan = []
    download(server.url, tmp_path / "file")
    assert server.starts[-1] == kept
    assert_only_file(tmp_path)


@pytest.mark.usefixtures("slow_clock")
def test_a_download_that_has_just_finished_is_never_too_slow(server, tmp_path):
    download(server.url, tmp_path / "file", min_speed=10**9)
    assert_only_file(tmp_path)


def test_a_partial_download_is_discarded_unless_it_is_being_written(tmp_path):
    (tmp_path / ".file.source").touch()
    with (tmp_path / ".file.partial").open("wb") as theirs:
        try_flock(theirs)
        discard_partial(tmp_path / "file")
        assert len(list(tmp_path.iterdir())) == 2
    discard_partial(tmp_path / "file")
    assert list(tmp_path.iterdir()) == []
