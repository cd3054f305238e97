"""The command that adds an extra to this very installation.

fogda-torch is not on PyPI, so the command names the place that it was installed from. Installers record that in
`direct_url.json`: https://packaging.python.org/en/latest/specifications/direct-url-data-structure/
"""

import importlib.metadata
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

_NAME = "fogda-torch"


def how_to_add(extra: str) -> str:
    """A command that installs the extra, or a sentence where no command is known to work."""
    try:
        installed = importlib.metadata.distribution(_NAME)
    except importlib.metadata.PackageNotFoundError:
        return f'{_NAME} itself is not installed here; in its clone, run: pip install ".[{extra}]"'

    arguments = _from_its_origin(installed, extra)
    if arguments is None:
        # pip meets this with the installed package, and looks only for what the extra adds.
        arguments = [f"{_NAME}[{extra}]=={installed.version}"]
    if not _has_pip():
        return f"there is no pip here, so let the tool that made this environment install {_for_the_shell(arguments)}"
    # A bare `pip` may be that of another environment.
    return f"install it with: {_for_the_shell([sys.executable, '-m', 'pip', 'install', *arguments])}"


def _has_pip() -> bool:
    # Not `find_spec`: setuptools answers a search for pip by switching its distutils off, which breaks torch.compile.
    return any(importlib.metadata.distributions(name="pip"))


def _from_its_origin(installed: importlib.metadata.Distribution, extra: str) -> list[str] | None:
    """pip's arguments for the same source with the extra, if that source is known and can be named."""
    try:
        origin = json.loads(installed.read_text("direct_url.json") or "")
        return _arguments_for(origin, extra)
    except (ValueError, KeyError, TypeError, OSError):
        return None  # the record is missing or damaged, which must not hide the error that is being explained


def _arguments_for(origin: dict[str, Any], extra: str) -> list[str] | None:
    address = urlsplit(origin["url"])
    subdirectory = origin.get("subdirectory", "")
    if address.query:
        return None  # it may hold a token, and may not work without it

    if address.scheme == "file":
        path = Path(url2pathname(address.path))
        if not path.exists():
            return None
        if "dir_info" in origin:
            folder = f"{path / subdirectory}[{extra}]"
            return ["--editable", folder] if origin["dir_info"].get("editable") else [folder]
        if "archive_info" in origin and not subdirectory:
            return [f"{path}[{extra}]"]

    url = _without_credentials(origin["url"])
    if "vcs_info" in origin:
        # A branch may have moved on, and adding an extra must not change the code under a run.
        url = f"{origin['vcs_info']['vcs']}+{url}@{origin['vcs_info']['commit_id']}"
    if subdirectory:
        url += f"#subdirectory={subdirectory}"
    return [f"{_NAME}[{extra}] @ {url}"]


def _without_credentials(url: str) -> str:
    """The URL without its user and password. Over SSH the user stays, as in git@host, since it is no secret."""
    address = urlsplit(url)
    _, _, host = address.netloc.rpartition("@")
    if address.scheme == "ssh" and address.username:
        host = f"{address.username}@{host}"
    return address._replace(netloc=host).geturl()


def _for_the_shell(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
