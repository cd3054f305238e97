"""The private parts of Hydra that `cli/_hydra_private.py` relies on."""

import sys
from argparse import ArgumentParser

import pytest
from hydra._internal import utils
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


@pytest.fixture
def checked_help(monkeypatch):
    """argparse checks each help text as it is added, as it does by itself from Python 3.14 on."""
    monkeypatch.setattr(sys.modules["hydra.main"], "get_args_parser", utils.get_args_parser)  # as in a new process
    if sys.version_info >= (3, 14):
        return
    add_argument = ArgumentParser.add_argument

    def check_help(parser, action):
        if action.help and not isinstance(action.help, str):
            raise ValueError("badly formed help string")

    def add_and_check(parser, *names, **options):
        action = add_argument(parser, *names, **options)
        parser._check_help(action)
        return action

    monkeypatch.setattr(ArgumentParser, "_check_help", check_help, raising=False)
    monkeypatch.setattr(ArgumentParser, "add_argument", add_and_check)


@pytest.mark.usefixtures("checked_help")
@pytest.mark.parametrize(
    ("words", "printed"), [("seed=7 --cfg job", "seed: 7"), ("--help", "optimizer"), ("--hydra-help", "--multirun")]
)
def test_hydra_starts_where_argparse_checks_help_texts_and_other_parsers_keep_the_check(train, words, printed):
    assert printed in train(*words.split()).out
    with pytest.raises(ValueError, match="help string"):
        ArgumentParser().add_argument("--flag", help=object())
