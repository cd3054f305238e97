"""The library's messages name no setting of train.py. They use the names that their caller hands in."""

import ast
import re

import numpy as np
import pytest
import yaml

from fogda_torch.data._decoding import Options
from fogda_torch.data._sources import load_data
from fogda_torch.runs._settings.option_names import DATA_SETTINGS
from tests.data.sets import STACK, write_folder, write_parquet
from tests.processes import ROOT

CONFIGS = ROOT / "configs"
GREY = STACK[..., 0]


def settings_pattern():
    """Finds a dotted key, as in `data.path`, and a choice in a group, as in `metrics=proxy`."""
    spellings = []
    for group, values in yaml.safe_load((CONFIGS / "config.yaml").read_text()).items():
        if isinstance(values, dict):
            spellings += [f"{group}.{key}" for key in [*values, "name"]]
    for file in CONFIGS.glob("*/*.yaml"):
        group = file.parent.name
        if group != "loss":  # `loss=hinge` is also how `GAN` is told its loss
            spellings.append(f"{group}={file.stem}")
    alternatives = "|".join(re.escape(spelling) for spelling in spellings)
    return re.compile(rf"\b({alternatives})\b")


def strings_in(file):
    """Each string, and each fixed part of an f-string, that is no docstring."""
    nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
    return [constant for constant in constants if isinstance(constant, str)]


def settings_named_in(package):
    pattern = settings_pattern()
    named = set()
    for file in (ROOT / "fogda_torch" / package).rglob("*.py"):
        for string in strings_in(file):
            named.update(pattern.findall(string))
    return named


@pytest.mark.parametrize("package", ["data", "gan", "metrics", "_common", "_disk"])
def test_no_message_names_a_setting(package):
    assert settings_named_in(package) == set()


def test_the_search_finds_settings_where_they_belong():
    assert {"data.path", "data=images", "metrics.weights"} <= settings_named_in("runs")


def test_a_mistyped_path_names_the_setting(train):
    assert "data.path names" in train("data=images", "data.path=nowhere", status=2).err


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (None, "data=images.*data.path"),
        ("scheme://set", "data=images.*scheme://set.*data.path"),
        ("sets/a.nyp", "data.path.*sets/a.nyp.*a.npy"),
        ("sets/*.npy", "2 arrays.*data.path.*sets/a.npy"),
        ("sets/*.idx", "idx.*data.path"),
        ("sets/*.parquet", "parquet.*data.path"),
        ("sets/a.npy", r"data.range=\[0, 1\]"),
    ],
)
def test_an_error_names_the_callers_option(tmp_path, monkeypatch, path, message):
    monkeypatch.chdir(tmp_path)
    sets = write_folder(tmp_path / "sets", {"other.npy": b"", "1.idx": b"", "2.idx": b""})
    np.save(sets / "a.npy", GREY)
    for name in ("x", "y"):
        write_parquet(sets / f"{name}.parquet", slice(0, 1), names=[name])
    with pytest.raises(ValueError, match=message):
        load_data("images", path, Options(range=(0, 1)), DATA_SETTINGS)


@pytest.mark.parametrize(
    ("values", "other_file", "message"),
    [
        (GREY // 32, "notes.txt", r"data.range=\[0,7\]"),
        (GREY // 128, "notes.txt", " 1 .*white.*data.range"),
        (GREY, "test.npy", "test.npy.*data.path"),
        (GREY, "a.heic", "a.heic.*data.path"),
    ],
)
def test_a_warning_names_the_callers_option(tmp_path, values, other_file, message):
    np.save(tmp_path / "a.npy", values)
    (tmp_path / other_file).touch()
    with pytest.warns(UserWarning, match=message):
        load_data("images", str(tmp_path), option_names=DATA_SETTINGS)
