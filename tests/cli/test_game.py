"""What `fogda game` prints. The files that it reads are tested in tests/games."""

import json

import numpy as np
import pytest

from tests.games.files import A, assert_solves_a, saved
from tests.games.kinds import lp_value


@pytest.fixture
def array_file(tmp_path):
    np.save(tmp_path / "a.npy", A)
    return tmp_path / "a.npy"


def test_the_row_player_minimises(fogda, array_file):
    result = assert_solves_a(fogda("game", array_file, "--json").out)
    assert result["minimizer"] == "row"


def test_the_textbook_convention(fogda, array_file):
    result = json.loads(fogda("game", array_file, "--json", "--row-maximizes").out)
    assert result["value"] == pytest.approx(-lp_value(-A))
    assert result["minimizer"] == "column"


def test_the_printed_result_keeps_labels_as_text(fogda, tmp_path):
    out = fogda("game", saved(tmp_path, ",L,R\n\x1b[31mup,2,-1\ndown,-1,1\n")).out
    assert "row player min" in out
    assert "value: 0.2\n" in out
    assert "\\x1b[31mup  0.400000" in out


def test_a_missing_file_is_named(fogda, tmp_path):
    assert "No such file" in fogda("game", tmp_path / "absent.csv", status=1).err
