"""A file that holds no game, or too large a one, is refused with the reason."""

import numpy as np
import pytest

from fogda_torch.games._files import limits, payoff_file


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6", "row 2, column 2 (line 2) is empty"),
        (",2,3\n4,5,6", "row 1, column 1 (line 1) is empty"),
        ("1,2,3\n\n4,5\n7,8,9", "row 2, column 3 (line 3) is empty"),
        ("1,2\n4,5,6\n7,8", "row 2, column 3 (line 2) is one too many"),
        ("1,2\n4,5,6\nsource,me", "row 2, column 3 (line 2) is one too many"),
        ("1,x,3\n4,5,6", "row 1, column 2 (line 1) is 'x'"),
        ("x,2,3\n4,5,6", "row 1, column 1 (line 1) is 'x'"),
        ("r,x,y,3\ns,4,5,6", "row 1, column 1 (line 1) is 'x'"),
        ("nan,2\nnan,5", "row 1, column 1 (line 1) is 'nan'"),
        ("1,2\n#DIV/0!,5", "row 2, column 1"),
        ("1,1/0\n1,1e999", "row 1, column 2"),
        ("1,5;2\n3;0.5", "decimal mark"),
        ("1,250\t2,500", "--decimal"),
        ("1.250;2.500", "--decimal"),
        (",a,b,c\nr,1,2\ns,3,4", "line 1 "),
        ("1,2x\n3,4x", "row 1, column 2"),
        ("(3,3),(0,5)\n(5,0),(1,1)", "not zero-sum"),
        ('NFG 1 R "" { "a" "b" } { 2 1 } 3 3 0 5', "not zero-sum"),
        ('NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 0 0 0', "3 players"),
        ('NFG 1 R "" { "a" "b" } { 2 2 } 1 -1 0', "complete .nfg"),
        ('NFG 1 R "" { "a" "b" } { { { "U" } } { "L" } } 1 -1', "complete .nfg"),
        ('EFG 2 R "" { "a" "b" }', "game tree"),
        ("%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n4", "Matrix Market"),
        ("[[[1,2],[3,4]],[[5,6],[7,8]]]", "row "),
        ("", "no numbers"),
        ("just words", "no numbers"),
        (b"PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_bad_cell_is_named(game, content, message):
    assert message in game(content, status=2).err


def test_too_large_an_array_is_refused(fogda, tmp_path):
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.uint8, (5001, 5000))
    assert "25,000,000" in fogda("game", tmp_path / "big.npy", status=2).err


def test_too_large_a_table_is_refused(game):
    assert "25,000,000" in game("1\n" * 6000 + "1," * 6000, status=2).err


@pytest.mark.parametrize("line", ["1,2\n", "1\n", "a 1 2\n"])
def test_a_tall_file_is_refused_before_it_is_split(game, monkeypatch, line):
    monkeypatch.setattr(limits, "MAX_PAYOFFS", 1000)
    monkeypatch.setattr(payoff_file, "from_rows", None)
    assert "limit of 1,000" in game(line * 1100, status=2).err


def test_an_array_of_python_objects_is_refused(fogda, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    assert "Python objects" in fogda("game", tmp_path / "objects.npy", status=2).err
