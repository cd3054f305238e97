"""Settings files, in the encodings that editors and shells save them in."""

import codecs
import io
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from fogda_torch._common.checks import InputError

# UTF-32's marks begin like UTF-16's, and so come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_text(file: Path) -> str:
    content = file.read_bytes()
    encoding = _encoding_of(content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        # Which code page it is cannot be told, and a wrong guess would change a path.
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"{file}, line {line}, is not {encoding.removesuffix('-sig').upper()} text, and may be in a legacy code "
            "page; save the file as UTF-8"
        ) from None


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # YAML's own rule: a file starts with an ASCII character, whose zero byte shows UTF-16.
    if content[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if content[1:2] == b"\0" else "utf-8"


def read_yaml(file: Path) -> dict[str, Any]:
    content = OmegaConf.to_container(_parsed(read_text(file), file))
    if not isinstance(content, dict):
        raise InputError(f"{file} must hold settings, as lines of key: value")
    return {str(key): value for key, value in content.items()}


def _parsed(text: str, file: Path) -> Any:
    stream = io.StringIO(text, newline=None)
    stream.name = str(file)  # for YAML's messages
    return OmegaConf.load(stream)


def let_hydra_read_any_encoding() -> None:
    """It reads UTF-8 alone, and after a byte-order mark it overlooks a file's `@package` line.

    These are all the private parts of Hydra that we use.
    """
    SourcesRegistry.instance().types["file"] = FileConfigSource


class FileConfigSource(file_config_source.FileConfigSource):
    """It has its parent's name, since Hydra lets a source keep its place only against one of the same name."""

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        if not file.exists():
            return super().load_config(config_path)
        text = read_text(file)
        header = self._get_header_dict(text)
        return ConfigResult(
            config=_parsed(text, file), path=f"file://{self.path}", provider=self.provider, header=header
        )
