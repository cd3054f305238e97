"""Where our config files are, and how any such file is read, in the encodings that editors and shells save."""

import codecs
import copy
import functools
import io
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, ListConfig, OmegaConf

from fogda_torch._common.checks import InputError
from fogda_torch.runs.internal import flattened

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the checkout's configs/ inside the package.
CONFIGS = _PACKAGE / "_configs" if (_PACKAGE / "_configs").is_dir() else _PACKAGE.parent / "configs"

# For each config group that describes a run, the setting that records which of its options was chosen.
NAME_KEYS = {group: f"{group}.name" for group in ("optimizer", "loss", "data", "model", "metrics")}

# UTF-32's marks begin like UTF-16's, and so come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def config_groups() -> list[str]:
    """The names of all our config groups, such as `optimizer` and `experiment`."""
    return [child.name for child in CONFIGS.iterdir() if child.is_dir()]


def default_values() -> dict[str, Any]:
    """What our main file sets, by dotted key."""
    return flattened(read_yaml(CONFIGS / "config.yaml"))


def read_text(file: Path) -> str:
    """The text of a file in any Unicode encoding."""
    content = file.read_bytes()
    encoding = _encoding_of(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        # The code page cannot be detected, and a wrong guess would change a path.
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"{file}, line {line}, is not {encoding.removesuffix('-sig').upper()} text, and may be in a legacy code "
            "page; save the file as UTF-8"
        ) from None


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # YAML's own rule: a file starts with an ASCII character, whose zero byte shows UTF-16.
    if content[:1] == b"\0":
        return "utf-16-be"
    if content[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"


def read_yaml(file: Path) -> dict[str, Any]:
    """The settings in a file, nested as they are there, and with no `${...}` resolved."""
    content = OmegaConf.to_container(_parsed_once(read_text(file), file))
    if not isinstance(content, dict):
        raise InputError(f"{file} must hold settings, as lines of key: value")
    return {str(key): value for key, value in content.items()}


def parse_yaml(text: str, file: Path) -> DictConfig | ListConfig:
    """The config in this text of `file`, which the caller may change."""
    return copy.deepcopy(_parsed_once(text, file))


@functools.lru_cache(maxsize=64)
def _parsed_once(text: str, file: Path) -> DictConfig | ListConfig:
    """Parsing is slow, and each job of a sweep reads the same files several times."""
    stream = io.StringIO(text, newline=None)
    stream.name = str(file)  # for YAML's messages
    return OmegaConf.load(stream)
