"""Downloads that end, and that leave a whole file or none."""

import hashlib
import re
import urllib.request
import uuid
from pathlib import Path

from tqdm import tqdm

TIMEOUT = 30.0


def download(url: str, path: Path) -> None:
    """torch's own has no timeout, and keeps a file that the server cut short. Raises `OSError`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT) as response, partial.open("wb") as file:
            size = int(response.headers.get("Content-Length") or 0)
            with tqdm(total=size or None, unit="B", unit_scale=True, desc=path.name, delay=1) as bar:
                while block := response.read(2**20):
                    bar.update(file.write(block))
        if size and (found := partial.stat().st_size) != size:
            raise OSError(f"it broke off after {found:,} of {size:,} bytes")
        if not fits_its_name(partial, path.name):
            raise OSError("its SHA-256 does not begin as the file's name says")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def fits_its_name(path: Path, name: str) -> bool:
    """By torch hub's convention, a name may end in the first digits of the file's SHA-256."""
    # A date, as in weights-20240101.pth, is no checksum.
    if not (promised := re.search(r"-((?=\d*[a-f])[0-9a-f]{8,64})\.\w+$", name)):
        return True
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest().startswith(promised[1])
