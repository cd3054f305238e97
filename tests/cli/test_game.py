import datetime
import json

import numpy as np
import openpyxl
import pytest

from fogda_torch.games._files import limits, payoff_file
from tests.games.kinds import lp_value

A = np.array([[2, -1.5, 0.25], [-1, 1, 1200.5]])
PLAIN = "2,-1.5,0.25\n-1,1,1200.5\n"
LABELLED = ",Left,Middle,Right\nUp,2,-1.5,0.25\nDöwn,-1,1,1200.5\n"


@pytest.fixture
def game(fogda, tmp_path):
    def run(content, *options, status=0):
        (tmp_path / "game.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return fogda("game", tmp_path / "game.csv", *options, status=status)

    return run


def assert_solves_a(out):
    result = json.loads(out)
    assert result["value"] == pytest.approx(lp_value(A), abs=1e-9)
    assert (result["x"] @ A).max() - (A @ result["y"]).min() <= 1e-9
    return result


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        PLAIN.replace("\n", ",\r\n\r\n"),
        PLAIN.replace("\n", "\r"),
        "2;-1,5;0,25\n-1;1;1.200,5",
        "２,－１．５,0.25\n-1,1,1200.5",
        "2 -1,5 0,25\n-1 1 1200,5",
        '"2","-1,5","0,25"\n"-1","1","1200,5"',
        '+2,−3/2,25%\n-1e0,1.,"1,200.5"',
        "sep=;\n2;-1.5;¼\n-1;1;1200.5",
        "My game\n\n" + PLAIN.replace(",", " "),
        "Payoffs in round 2\n" + PLAIN.replace(",", " "),
        "# 1,2,3\nTitle,,\n,,\n" + PLAIN,
        ",,,\n,2,-1.5,0.25\n,-1,1,1200.5\n",
        ",0,1,2\n0,2,-1.5,0.25\n1,-1,1,1200.5\n",
        ",10,20,30\na,2,-1.5,0.25\nb,-1,1,1200.5\n",
        "a,b,c\n" + PLAIN,
        "```csv\n" + PLAIN + "```\n",
        "2,,-1.5,0.25\n-1,,1,1200.5",
        "2,(1.5),0.25\n1-,1,1200.5",
        "2;(1,5);0,25\n(1);1;1200,5",
        '$2,-$1.50,$0.25\n($1.00),$1,"$1,200.50"',
        "2 €;-1,5 €;0,25 €\n-1 €;1 €;1.200,50 €",
        "[[2,-1.5,0.25],[-1,1,1200.5]]",
        "A = np.array([\n  [2, -1.5, 0.25],\n  [-1, 1, 1200.5],\n])\n",
        "[[ 2.     -1.5\n 2.5e-01]\n [-1.      1.    1200.5]]",
        "[2 -1.5 0.25; -1 1 1200.5]",
        "|    |  0 |    1 |      2 |\n|---:|---:|-----:|-------:|\n"
        "|  0 |  2 | -1.5 |   0.25 |\n|  1 | -1 |  1   | 1200.5 |",
        "Up,2,-1.5,0.25,the safe one\nDown,-1,1,1200.5\n",
        "plan,2023,2024,2025\nstocks,2,-1.5,0.25\nbonds,-1,1,1200.5\n",
        "year,a,b,c\n2023,2,-1.5,0.25\n2024,-1,1,1200.5\n",
        "Plan A,2,-1.5,0.25\nPlan B,-1,1,1200.5\n",
    ],
)
def test_files_as_people_save_them(game, content):
    assert_solves_a(game(content, "--json").out)


@pytest.mark.parametrize(
    "content",
    [
        *(LABELLED.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        "Payoffs, round 2\n\n" + LABELLED,
        "Left,Middle,Right,row\n2,-1.5,0.25,Up\n-1,1,1200.5,Döwn\n",
        "# Game\n\n| | **Left** | Middle | Right |\n|---|:-:|---|--:|\n"
        "| Up | 2 | -1.5 | 0.25 |\n| `Döwn` | -1 | 1 | 1200.5 |\n",
        "Title,,,\nus\\them" + LABELLED,
        LABELLED.replace(",", " "),
        LABELLED.replace(",", ";").replace(".", ","),
    ],
)
def test_labels(game, content):
    result = assert_solves_a(game(content, "--json").out)
    assert (result["rows"], result["columns"]) == (["Up", "Döwn"], ["Left", "Middle", "Right"])


def test_npy_and_the_textbook_convention(fogda, tmp_path):
    np.save(tmp_path / "a.npy", A)
    assert assert_solves_a(fogda("game", tmp_path / "a.npy", "--json").out)["minimizer"] == "row"
    flipped = json.loads(fogda("game", tmp_path / "a.npy", "--json", "--row-maximizes").out)
    assert (flipped["value"], flipped["minimizer"]) == (pytest.approx(-lp_value(-A)), "column")


def test_the_printed_result_keeps_labels_as_text(game):
    out = game(",L,R\n\x1b[31mup,2,-1\ndown,-1,1\n").out
    assert "The row player minimises" in out
    assert "value: 0.2\n" in out
    assert "\\x1b[31mup  0.400000" in out


@pytest.mark.parametrize(("content", "value"), [("5", 5), ("1,7,3", 7), ("4\n2\n3", 2), ("a,4\nb,2", 2)])
def test_one_row_or_column(game, content, value):
    assert json.loads(game(content, "--json").out)["value"] == value


def test_what_could_be_labels_is_named_and_can_be_settled(game):
    content = "bid,1,2,3\na,2,-1.5,0.25\nb,-1,1,1200.5\n"
    assert "--labels" in game(content).err
    assert_solves_a(game(content, "--labels", "both", "--json").out)
    assert json.loads(game("1,250\t2,500", "--decimal", "comma", "--json").out)["value"] == 2.5


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6", "row 2, column 2 (line 2) is empty"),
        (",2,3\n4,5,6", "row 1, column 1 (line 1) is empty"),
        ("1,2,3\n\n4,5\n7,8,9", "row 2, column 3 (line 3) is empty or missing"),
        ("1,2\n4,5,6\n7,8", "row 2, column 3 (line 2) is one too many"),
        ("1,x,3\n4,5,6", "row 1, column 2 (line 1) is 'x'"),
        ("x,2,3\n4,5,6", "row 1, column 1 (line 1) is 'x'"),
        ("r,x,y,3\ns,4,5,6", "row 1, column 1 (line 1) is 'x'"),
        ("nan,2\nnan,5", "row 1, column 1 (line 1) is 'nan'"),
        ("1,2\n#DIV/0!,5", "row 2, column 1"),
        ("1,1/0\n1,1e999", "row 1, column 2"),
        ("1,5;2\n3;0.5", "one mark"),
        ("1,250\t2,500", "--decimal"),
        ("1.250;2.500", "--decimal"),
        (",a,b,c\nr,1,2\ns,3,4", "cells of labels"),
        ("1,2x\n3,4x", "row 1, column 2"),
        ("(3,3),(0,5)\n(5,0),(1,1)", "not zero-sum"),
        ('NFG 1 R "" { "a" "b" } { 2 1 } 3 3 0 5', "not zero-sum"),
        ('NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 0 0 0', "3 players"),
        ('NFG 1 R "" { "a" "b" } { 2 2 } 1 -1 0', "not a whole .nfg"),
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


def test_size_limits_and_missing_files(fogda, game, tmp_path):
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.uint8, (5001, 5000))
    assert "limit of 25,000,000" in fogda("game", tmp_path / "big.npy", status=2).err
    assert "limit of 25,000,000" in game("1\n" * 6000 + "1," * 6000, status=2).err
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    assert "Python objects" in fogda("game", tmp_path / "objects.npy", status=2).err
    assert "No such file" in fogda("game", tmp_path / "absent.csv", status=1).err


@pytest.mark.parametrize(
    "content",
    [
        "(3,-3),(-1,1),(0,0)\n(-2,2),(5,-5),(4,-4)",
        ',L,M,R\nU,"3, -3","-1, 1","0, 0"\nD,"-2, 2","5, -5","4, -4"',
        "3,-3;-1,1;0,0\n-2,2;5,-5;4,-4",
        "3/-3 -1/1 0/0\n-2/2 5/-5 4/-4",
        "| | L | M | R |\n|-|-|-|-|\n| U | (3, 7) | (-1, 11) | (0, 10) |\n| D | (-2, 12) | (5, 5) | (4, 6) |",
        "[[(3, -3), (-1, 1), (0, 0)], [(-2, 2), (5, -5), (4, -4)]]",
        'NFG 1 R "A {game}" { "Row" "Column" } { 2 3 }\n\n3 -3 -2 2 -1 1 5 -5 0 0 8/2 -4',
        'NFG 1 R "" { "1" "2" }\n{ { "U" "D" } { "L" "M" "R" } }\n""\n{\n{ "" 3, -3 } { "" -2, 2 } { "" -1, 1 }\n'
        '{ "" 5, -5 } { "" 4, -4 }\n}\n1 2 3 4 0 5',
    ],
)
def test_with_a_payoff_for_each_player_the_row_player_maximises(game, content):
    result = json.loads(game(content, "--json").out)
    assert (result["minimizer"], len(result["y"])) == ("column", 3)
    assert result["value"] == pytest.approx(-lp_value(-np.array([[3, -1, 0], [-2, 5, 4]])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("fingers,1,2\none,-2,3\ntwo,3,-4", "--labels"),
        ("0,1\n3,-1\n-2,5", "--labels"),
        ("price,10,25,50\na,4,-1,2\nb,1,3,-1", "--labels"),
        ("plan,2023,2024\na,4,-1\nb,1,3", "--labels"),
        ("5kg,3kg\n3,-1\n-2,5", "'5kg' is no number"),
        ("win 3,lose 1\nL,R\n3,-1\n-2,5", "line 1 ('win 3 lose 1') is passed over"),
        ("3,-1,check this\n-2,5", "'check this' in line 1"),
        ("2 2\n3 -1\n-2 5", "the game's size"),
        ("3 -1\n-2 5\n\n-3 1\n2 -5", "two blocks"),
        ("3,3;0,5\n5,0;1,1", "if they are pairs"),
    ],
)
def test_no_doubtful_line_is_read_or_dropped_in_silence(game, content, message):
    assert message in game(content).err


@pytest.mark.parametrize("content", [PLAIN, LABELLED, "0,1,-1\n-1,0,1\n1,-1,0", "Title\n,C1,C2\nR1,3,-1\nR2,-2,5"])
def test_an_ordinary_file_gets_no_warning(game, content):
    assert game(content).err == ""


def test_a_workbook(fogda, tmp_path):
    book = openpyxl.Workbook()
    for row in (["My game"], [], [None, None, "Left", "Middle", "Right"], [None, "Up", *A[0]], [None, "Down", *A[1]]):
        book.active.append(row)
    book.create_sheet("notes").append(["see me"])
    book.save(path := tmp_path / "game.xlsx")
    result = fogda("game", path, "--json")
    assert (assert_solves_a(result.out)["rows"], "only the sheet 'Sheet'" in result.err) == (["Up", "Down"], True)
    for value in ("=1+1", datetime.datetime(2024, 1, 2)):
        book.active["E4"] = book.active["E5"] = value
        book.save(path)
        assert "row 1, column 3 (line 4)" in fogda("game", path, status=2).err


@pytest.mark.parametrize("line", ["1,2\n", "1\n", "a 1 2\n"])
def test_a_tall_file_is_refused_before_it_is_split(game, monkeypatch, line):
    monkeypatch.setattr(limits, "MOST_PAYOFFS", 1000)
    monkeypatch.setattr(payoff_file, "from_rows", None)
    assert "limit of 1,000" in game(line * 1100, status=2).err
