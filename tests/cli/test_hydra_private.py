"""The private parts of Hydra that `cli/_hydra_private.py` relies on."""

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins

from fogda_torch.cli._hydra_private import FileConfigSource, let_hydra_read_any_encoding

THEIRS = file_config_source.FileConfigSource


def test_hydra_completes_a_files_name():
    assert THEIRS._normalize_file_name("experiment/mine") == "experiment/mine.yaml"


def test_hydra_reads_a_files_header():
    assert THEIRS._get_header_dict("# @package _global_\nseed: 7\n") == {"package": "_global_"}


def test_our_reader_keeps_its_place_when_hydra_registers_its_own():
    let_hydra_read_any_encoding()
    Plugins.instance().register(THEIRS)
    assert SourcesRegistry.instance().resolve("file") is FileConfigSource
