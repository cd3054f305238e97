"""From lines of text to rows of cells."""

import csv
import re
from typing import NamedTuple

from fogda_torch._common.checks import InputError
from fogda_torch.games._files.cells import PAIR_JOINER, is_number

_DELIMITERS = "\t;|, "  # of two that do equally well, the earlier is taken
_SAMPLED_LINES = 20
_SAMPLED_CHARACTERS = 2000  # of each line
_UNFIT = -1  # the score of a delimiter that does not split the lines
_LIKE_A_PAIR = re.compile(rf"[+\-−]?[\d./]+\s*[,{PAIR_JOINER}]\s*[+\-−]?[\d./]+")
_COMMENT = re.compile(r"\s*(#+( |$)|```)")  # or the fence of a Markdown block


class Row(NamedTuple):
    """The cells of one row, with the number of its line in the file, from 1."""

    line: int
    cells: list[str]

    def count_filled(self) -> int:
        """How many of its cells are not empty."""
        return len(self.cells) - self.cells.count("")


def declared_delimiter(line: str) -> str | None:
    """The delimiter that the line names, if it is Excel's `sep=;`."""
    declaration = re.fullmatch(r'"?sep=(?P<delimiter>.)"?', line.strip(" "), re.IGNORECASE)
    return declaration["delimiter"] if declaration else None


def likeliest_delimiter(lines: list[str]) -> str:
    """The delimiter that makes most of the last lines numbers. The first lines may be titles."""
    filled = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    sample = [line[:_SAMPLED_CHARACTERS] for line in filled[-_SAMPLED_LINES:]]
    scores = {delimiter: _share_of_payoffs(sample, delimiter) for delimiter in _DELIMITERS}
    # Spaces also separate the words of labels, so they have to do clearly better than a real delimiter.
    scores[" "] -= 0.5
    return max(_DELIMITERS, key=lambda delimiter: scores[delimiter])


def split_into_rows(lines: list[str], delimiter: str) -> list[Row]:
    """The rows that hold anything. Comments are left out."""
    prepared = (_for_csv(line, delimiter) for line in lines)
    reader = csv.reader(prepared, delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            row = Row(reader.line_num, [cell.strip() for cell in cells])
            if any(row.cells):
                rows.append(row)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; look for a quote that is not closed") from None
    return rows


def _for_csv(line: str, delimiter: str) -> str:
    if _COMMENT.match(line):
        return "\n"  # so that the lines keep their numbers
    if delimiter == " ":
        line = " ".join(line.split())
    return line + "\n"


def _share_of_payoffs(lines: list[str], delimiter: str) -> float:
    """The share of the filled cells that look like payoffs, if the lines are split at this delimiter."""
    try:
        rows = split_into_rows(lines, delimiter)
    except InputError:
        return _UNFIT
    # A single column has no delimiter, and is read as if it had spaces.
    splits_last_rows = any(len(row.cells) > 1 for row in rows[-2:])
    if delimiter != " " and not splits_last_rows:
        return _UNFIT
    cells: list[str] = []
    for row in rows:
        cells += filter(None, row.cells)
    payoffs = [cell for cell in cells if is_number(cell) or _LIKE_A_PAIR.fullmatch(cell)]
    return len(payoffs) / max(len(cells), 1)
