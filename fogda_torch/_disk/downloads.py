"""Downloads that go on where they were cut, that end, and that leave a whole file or none."""

import hashlib
import re
import socket
import ssl
import sys
import time
import urllib.request
import uuid
from http.client import HTTPException
from pathlib import Path
from typing import IO
from urllib.error import HTTPError, URLError

from tqdm import tqdm

from fogda_torch._disk.locks import try_flock

TIMEOUT = 30.0
# Seconds between attempts that bring nothing new. A server that can continue is worth the longer wait.
_PAUSES = (0.2, 0.5)
_PAUSES_WITH_RANGES = (0.2, 1.0, 3.0, 10.0, 30.0, 60.0)
_PASSING_STATUSES = (408, 416, 429, 500, 502, 503, 504)


def download(url: str, path: Path) -> None:
    """torch's own has no timeout, and keeps a file that the server cut short. Raises `OSError`.

    What has arrived stays in a hidden file beside `path`, from which the next call goes on.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("ab") as file:
        is_taken = try_flock(file) is False
        if not is_taken:
            transfer = _Transfer(url, file, partial.with_suffix(".source"))
            try:
                transfer.complete(path.name)
            finally:
                if file.tell() == 0:
                    transfer.discard()
    if is_taken:
        # Another process is at it, so this one fetches a copy of its own.
        own = path.with_name(f"{uuid.uuid4().hex}-{path.name}")
        download(url, own)
        own.replace(path)
        return

    if fits_its_name(partial, path.name):
        partial.replace(path)
        transfer.discard()
    else:
        transfer.discard()
        raise OSError("its SHA-256 does not begin as the file's name says")


class _Transfer:
    """Appends a URL's content to an open file.

    Args:
        source_file: says what the file's bytes so far belong to: a hash of the URL, and the server's ETag or date.
    """

    def __init__(self, url: str, file: IO[bytes], source_file: Path) -> None:
        self._url = url
        self._file = file
        self._source_file = source_file
        self._url_hash = hashlib.sha256(url.encode()).hexdigest()
        self._has_ranges = False

    def complete(self, title: str) -> None:
        furthest = self._file.tell()
        failures = 0
        while True:
            try:
                return self._attempt(title)
            except (OSError, HTTPException) as error:
                if self._file.tell() > furthest:
                    furthest = self._file.tell()
                    failures = 0
                pauses = _PAUSES_WITH_RANGES if self._has_ranges else _PAUSES
                if failures >= len(pauses) or not self._may_pass(error):
                    kept = "; the next try goes on from there" if self._has_ranges and furthest else ""
                    raise OSError(f"{error}{kept}") from error
                if pauses[failures] > 1:
                    print(f"The download has stalled ({error}); trying again.", file=sys.stderr)
                time.sleep(pauses[failures])
                failures += 1

    def discard(self) -> None:
        Path(self._file.name).unlink(missing_ok=True)
        self._source_file.unlink(missing_ok=True)

    def _attempt(self, title: str) -> None:
        request = urllib.request.Request(self._url, headers=self._headers_to_continue())
        try:
            response = urllib.request.urlopen(request, timeout=TIMEOUT)
        except HTTPError as error:
            if error.code == 416:  # what we have is no start of this file
                self._start_again()
            raise
        with response:
            headers = response.headers
            continues = response.status == 206
            self._has_ranges |= continues or headers.get("Accept-Ranges") == "bytes"
            if not continues:
                self._start_again()
                version = headers.get("ETag", "W/")
                version = headers.get("Last-Modified", "") if version.startswith("W/") else version
                self._source_file.write_text(f"{self._url_hash} {version}")
            elif not headers.get("Content-Range", "").startswith(f"bytes {self._file.tell()}-"):
                self._start_again()
                raise ConnectionError("the server went on from another place than it was asked to")

            start = self._file.tell()
            size = start + int(headers["Content-Length"]) if headers.get("Content-Length") else None
            with tqdm(total=size, initial=start, unit="B", unit_scale=True, desc=title, delay=1) as bar:
                while block := response.read1(2**20):
                    bar.update(self._file.write(block))
        if size is not None and self._file.tell() != size:
            raise ConnectionError(f"it broke off after {self._file.tell():,} of {size:,} bytes")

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

    def _may_pass(self, error: Exception) -> bool:
        if isinstance(error, HTTPError):
            return error.code in _PASSING_STATUSES
        if isinstance(error, URLError):
            # A server that has never answered is taken to be out of reach, unless it is only slow.
            return self._has_ranges or isinstance(error.reason, TimeoutError)
        return isinstance(error, ConnectionError | TimeoutError | HTTPException | ssl.SSLError | socket.gaierror)


def fits_its_name(path: Path, name: str) -> bool:
    """By torch hub's convention, a name may end in the first digits of the file's SHA-256."""
    # A date, as in weights-20240101.pth, is no checksum.
    promised = re.search(r"-((?=\d*[a-f])[0-9a-f]{8,64})\.\w+$", name)
    if not promised:
        return True
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest().startswith(promised[1])
