"""Resumable downloads with a timeout, which never leave a truncated file under the final name."""

import hashlib
import re
import socket
import ssl
import sys
import time
import urllib.request
import uuid
from contextlib import suppress
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from typing import IO
from urllib.error import HTTPError, URLError

from tqdm import tqdm

from fogda_torch._disk.locks import try_flock

TIMEOUT = 30.0  # seconds
# Seconds between attempts that bring nothing new. A server that can continue is worth the longer wait.
_PAUSES = (0.2, 0.5)
_PAUSES_WITH_RANGES = (0.2, 1.0, 3.0, 10.0, 30.0, 60.0)
_LONGEST_QUIET_PAUSE = 1.0
_SPEED_WINDOW = 15.0  # seconds over which the speed is averaged
_TRANSIENT_STATUSES = (
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_CHUNK_BYTES = 2**20
# Hexadecimal digits before the suffix. One must be a letter, since a date, as in weights-20240101.pth, is no checksum.
_CHECKSUM_IN_NAME = re.compile(r"-(?P<digits>(?=\d*[a-f])[0-9a-f]{8,64})\.\w+$")


class TooSlow(OSError):
    """A download was aborted because of its `speed`, in bytes per second."""

    def __init__(self, speed: float) -> None:
        super().__init__(f"it sends only {speed / 1000:,.0f} kB/s")
        self.speed = speed


def download(url: str, path: Path, min_speed: float = 0) -> None:
    """Fetch the URL's content into `path`. torch's own download has no timeout, and keeps a file that was cut short.

    What has arrived stays in a hidden file beside `path`, from which the next call resumes.

    Raises:
        TooSlow: if fewer than `min_speed` bytes a second arrive.
        OSError: if the download fails, or does not have the checksum in its name.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial_file(path)
    with partial.open("ab") as file:
        is_taken = try_flock(file) is False
        if not is_taken:
            transfer = _Transfer(url, file, partial.with_suffix(".source"), min_speed)
            try:
                transfer.complete(title=path.name)
            finally:
                if file.tell() == 0:
                    transfer.remove_files()
    if is_taken:
        _download_own_copy(url, path, min_speed)
        return

    if not matches_checksum_in_name(partial, path.name):
        transfer.remove_files()
        raise OSError("its SHA-256 does not match the checksum in the file's name")
    partial.replace(path)
    transfer.remove_files()


def discard_partial(path: Path) -> None:
    """Remove what an unfinished download of `path` has left, unless another process is writing to it."""
    partial = _partial_file(path)
    with suppress(OSError):
        with partial.open("r+b") as file:
            is_taken = try_flock(file) is False
        if not is_taken:
            partial.unlink()
            partial.with_suffix(".source").unlink()


def _partial_file(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def _download_own_copy(url: str, path: Path, min_speed: float) -> None:
    """Another process is writing to the hidden file of `path`, so download to a private name."""
    own = path.with_name(f"{uuid.uuid4().hex}-{path.name}")
    try:
        download(url, own, min_speed)
    finally:
        discard_partial(own)  # no later call would find it
    own.replace(path)


class _Transfer:
    """Appends a URL's content to an open file.

    Args:
        url: what to fetch.
        file: holds what has arrived so far.
        source_file: says what those bytes belong to: a hash of the URL, and the version of its content.
        min_speed: the bytes per second below which the transfer is aborted.
    """

    def __init__(self, url: str, file: IO[bytes], source_file: Path, min_speed: float) -> None:
        self._url = url
        self._file = file
        self._source_file = source_file
        self._url_hash = hashlib.sha256(url.encode()).hexdigest()
        self._has_ranges = False  # whether the server has shown that it can resume
        self._min_speed = min_speed
        self._window_start = time.monotonic()
        self._bytes_in_window = 0

    def complete(self, title: str) -> None:
        """Retry until the file is complete, or until several attempts in a row have made no progress."""
        furthest = self._file.tell()
        failures = 0
        while True:
            try:
                self._attempt(title)
                return
            except TooSlow:
                raise
            except (OSError, HTTPException) as error:
                if self._file.tell() > furthest:
                    furthest = self._file.tell()
                    failures = 0
                pauses = _PAUSES_WITH_RANGES if self._has_ranges else _PAUSES
                if failures >= len(pauses) or not self._is_transient(error):
                    message = str(error)
                    if self._has_ranges and furthest > 0:
                        message += "; the next attempt resumes from there"
                    raise OSError(message) from error
                self._check_speed()
                if pauses[failures] > _LONGEST_QUIET_PAUSE:
                    print(f"The download has stalled ({error}); trying again.", file=sys.stderr)
                time.sleep(pauses[failures])
                failures += 1

    def remove_files(self) -> None:
        Path(self._file.name).unlink(missing_ok=True)
        self._source_file.unlink(missing_ok=True)

    def _attempt(self, title: str) -> None:
        with self._request() as response:
            self._prepare_file_for(response)
            self._receive(response, title)

    def _request(self) -> HTTPResponse:
        request = urllib.request.Request(self._url, headers=self._headers_to_continue())
        try:
            return urllib.request.urlopen(request, timeout=TIMEOUT)
        except HTTPError as error:
            if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # our bytes are not a prefix of this file
                self._start_again()
            raise

    def _prepare_file_for(self, response: HTTPResponse) -> None:
        """Make the file end where the response begins."""
        continues = response.status == HTTPStatus.PARTIAL_CONTENT
        if continues or response.headers.get("Accept-Ranges") == "bytes":
            self._has_ranges = True
        if not continues:
            self._start_again()
            self._source_file.write_text(f"{self._url_hash} {_version_of(response)}")
        elif not response.headers.get("Content-Range", "").startswith(f"bytes {self._file.tell()}-"):
            self._start_again()
            raise ConnectionError("the server resumed at another offset than the one requested")

    def _receive(self, response: HTTPResponse, title: str) -> None:
        start = self._file.tell()
        length = response.headers.get("Content-Length")
        size = start + int(length) if length else None
        with tqdm(total=size, initial=start, unit="B", unit_scale=True, desc=title, delay=1) as bar:
            while chunk := response.read1(_CHUNK_BYTES):
                self._file.write(chunk)
                bar.update(len(chunk))
                self._bytes_in_window += len(chunk)
                if self._file.tell() != size:
                    self._check_speed()
        if size is not None and self._file.tell() != size:
            raise ConnectionError(f"the connection closed after {self._file.tell():,} of {size:,} bytes")

    def _check_speed(self) -> None:
        """Raise `TooSlow` if a window of time has ended in which too little arrived. Retries count too."""
        now = time.monotonic()
        if now - self._window_start <= _SPEED_WINDOW:
            return
        speed = self._bytes_in_window / (now - self._window_start)
        if speed < self._min_speed:
            raise TooSlow(speed)
        self._window_start = now
        self._bytes_in_window = 0

    def _headers_to_continue(self) -> dict[str, str]:
        source = self._source_file.read_text() if self._source_file.exists() else ""
        url_hash, _, version = source.partition(" ")
        if self._file.tell() == 0 or url_hash != self._url_hash:
            return {}
        headers = {"Range": f"bytes={self._file.tell()}-"}
        if version:
            headers["If-Range"] = version  # the server sends it all, if the file has changed
        return headers

    def _start_again(self) -> None:
        self._file.seek(0)
        self._file.truncate()

    def _is_transient(self, error: Exception) -> bool:
        """Whether another attempt may succeed."""
        if isinstance(error, HTTPError):
            return error.code in _TRANSIENT_STATUSES
        if isinstance(error, URLError):
            # A server that has never answered is taken to be out of reach, unless it is only slow.
            return self._has_ranges or isinstance(error.reason, TimeoutError)
        return isinstance(error, ConnectionError | TimeoutError | HTTPException | ssl.SSLError | socket.gaierror)


def _version_of(response: HTTPResponse) -> str:
    """What `If-Range` takes to tell whether the content has changed: a strong ETag, or else the date."""
    tag = response.headers.get("ETag")
    if tag is not None and not tag.startswith("W/"):
        return tag
    return response.headers.get("Last-Modified", "")


def matches_checksum_in_name(path: Path, name: str) -> bool:
    """Whether the file's SHA-256 begins with the digits that `name` ends in, as in torch's hub. True if it has none."""
    promised = _CHECKSUM_IN_NAME.search(name)
    if promised is None:
        return True
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest().startswith(promised["digits"])
