"""Payoff files as people save them give the matrix and the labels that they hold."""

import datetime
import json

import numpy as np
import openpyxl
import pytest

from fogda_torch.games.internal import read_payoffs
from tests.games.files import LABELLED, PLAIN, A, assert_solves_a, saved
from tests.games.kinds import lp_value

# Some of these files get a warning, and test_doubtful_files.py is about those.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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
def test_files_as_people_save_them(game, tmp_path, content):
    assert read_payoffs(saved(tmp_path, content)).matrix.tolist() == A.tolist()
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
    assert result["rows"] == ["Up", "Döwn"]
    assert result["columns"] == ["Left", "Middle", "Right"]


@pytest.mark.parametrize(("content", "value"), [("5", 5), ("1,7,3", 7), ("4\n2\n3", 2), ("a,4\nb,2", 2)])
def test_one_row_or_column(game, content, value):
    assert json.loads(game(content, "--json").out)["value"] == value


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
def test_with_a_payoff_for_each_player_the_row_player_maximises(game, tmp_path, content):
    row_players = [[3, -1, 0], [-2, 5, 4]]
    assert read_payoffs(saved(tmp_path, content)).matrix.tolist() == row_players
    result = json.loads(game(content, "--json").out)
    assert result["minimizer"] == "column"
    assert len(result["y"]) == 3
    assert result["value"] == pytest.approx(-lp_value(-np.array(row_players)))


def workbook():
    """A below a title and beside an empty column, with a second sheet."""
    book = openpyxl.Workbook()
    book.active.append(["My game"])
    book.active.append([])
    book.active.append([None, None, "Left", "Middle", "Right"])
    book.active.append([None, "Up", *A[0]])
    book.active.append([None, "Down", *A[1]])
    book.create_sheet("notes").append(["see me"])
    return book


def test_a_workbook(fogda, tmp_path):
    path = tmp_path / "game.xlsx"
    workbook().save(path)
    printed = fogda("game", path, "--json")
    assert assert_solves_a(printed.out)["rows"] == ["Up", "Down"]
    assert "'Sheet'" in printed.err
    assert read_payoffs(path).matrix.tolist() == A.tolist()


@pytest.mark.parametrize("value", ["=1+1", datetime.datetime(2024, 1, 2)], ids=["formula without a value", "date"])
def test_a_workbooks_cell_that_is_no_number_is_named(fogda, tmp_path, value):
    book = workbook()
    book.active["E4"] = value
    book.active["E5"] = value
    book.save(tmp_path / "game.xlsx")
    assert "row 1, column 3 (line 4)" in fogda("game", tmp_path / "game.xlsx", status=2).err
