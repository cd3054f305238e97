"""All that we use of Hydra's private parts. tests/cli/test_hydra_private.py fails when one of them is gone."""

import sys
from argparse import ArgumentParser
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import get_args_parser
from hydra.plugins.config_source import ConfigResult

from fogda_torch.cli._config_files import parse_yaml, read_text


def let_hydra_start_on_python_314() -> None:
    """Have Hydra build its argument parser without the check of help texts that argparse has from Python 3.14 on.

    One of Hydra 1.3's help texts is not a string: https://github.com/facebookresearch/hydra/issues/3121
    """
    # As an attribute, `hydra.main` is the decorator and not its module.
    vars(sys.modules["hydra.main"])["get_args_parser"] = _parser_with_unchecked_help


def _parser_with_unchecked_help() -> ArgumentParser:
    check_help = getattr(ArgumentParser, "_check_help", None)
    if check_help is None:
        return get_args_parser()
    ArgumentParser._check_help = lambda parser, action: None  # type: ignore[attr-defined]
    try:
        return get_args_parser()
    finally:
        ArgumentParser._check_help = check_help  # type: ignore[attr-defined]


def let_hydra_read_any_encoding() -> None:
    """Replace Hydra's reader of files. It reads UTF-8 alone, and after a byte-order mark it overlooks `@package`."""
    SourcesRegistry.instance().types["file"] = FileConfigSource


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's reader of config files, for any Unicode encoding.

    It has its parent's name, since Hydra lets a source keep its place only against one of the same name.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        if not file.exists():
            return super().load_config(config_path)  # which raises Hydra's own error
        text = read_text(file)
        header = self._get_header_dict(text)
        return ConfigResult(
            config=parse_yaml(text, file), path=f"file://{self.path}", provider=self.provider, header=header
        )
