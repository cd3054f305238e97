"""Reading metrics.csv, also after a spreadsheet has sorted it and saved it in its own way."""

import codecs
import csv
import re
from pathlib import Path

from fogda_torch._common.checks import InputError
from fogda_torch.gan.internal import WEIGHTS
from fogda_torch.metrics.internal import Score, place_of_metric

_DELIMITERS = ",;\t"
_WHOLE = re.compile(r"(\d+)(?:[.,]0+)?")
_GROUPED = re.compile(r"\d{1,3}(?:[,. ']\d{3})+")


def read_scores(file: Path, fix: str) -> list[Score]:
    """The rows, in the order in which a run writes them. `fix` tells the user what to do about a bad one."""
    content = file.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # All that we read is ASCII, so a legacy code page can only garble the user's own notes.
    lines = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace").splitlines()
    header = _find_header(lines)
    if header is None:
        raise InputError(f"{file} has no header with the columns {','.join(Score._fields)}; {fix}")
    start, delimiter, columns = header

    rows = [_cells(line, delimiter) for line in lines[start:]]
    values = [cell for cells in rows for cell in cells[columns[-1] : columns[-1] + 1]]
    decimal_mark = "," if any(value.rfind(",") > value.rfind(".") for value in values) else "."

    found: dict[tuple[int, str, str], Score] = {}
    for number, cells in enumerate(rows, start + 1):
        ours = [cells[column] if column < len(cells) else "" for column in columns]
        if not any(ours) or ours == list(Score._fields):  # an empty row, or a header
            continue
        try:
            iteration, weights, metric, value = ours
            if weights not in WEIGHTS or not metric or len(cells) > len(rows[0]):
                raise ValueError
            score = Score(_iteration(iteration, decimal_mark), weights, metric, _value(value, delimiter))
        except ValueError:
            raise InputError(f"{file}, line {number}, is not a row of {','.join(Score._fields)}; {fix}") from None
        if found.setdefault(score[:3], score) != score:
            raise InputError(f"{file}, line {number}, repeats an earlier row with a different value; {fix}")
    return sorted(found.values(), key=_place)


def _place(score: Score) -> tuple[object, ...]:
    return score.iteration, WEIGHTS.index(score.weights), place_of_metric(score.metric)


def _find_header(lines: list[str]) -> tuple[int, str, list[int]] | None:
    """The header's index among the lines, its delimiter, and the place of each of our columns."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            names = _cells(line, delimiter)
            if set(Score._fields) <= set(names):
                return index, delimiter, [names.index(name) for name in Score._fields]
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    """The line's cells, in lower case and without empty ones at its end."""
    try:
        (row,) = csv.reader([line.strip("\x1a\0")], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return [line]
    cells = [" ".join(cell.lower().split()) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _iteration(text: str, decimal_mark: str) -> int:
    """10.000 is ten or ten thousand, and the decimal mark of the file's values says which."""
    if _GROUPED.fullmatch(text) and decimal_mark not in text:
        return int(re.sub(r"\D", "", text))
    whole = _WHOLE.fullmatch(text)
    if whole is None:
        raise ValueError(text)
    return int(whole[1])


def _value(text: str, delimiter: str) -> float:
    """A number with either decimal mark. If it has both, the other one separates the thousands."""
    text = text.replace(" ", "").replace("'", "").replace("−", "-")
    if text.rfind(",") <= text.rfind("."):
        return float(text.replace(",", ""))
    if delimiter == "," and _GROUPED.fullmatch(text):
        raise ValueError(text)  # 1,234 may be either
    return float(text.replace(".", "").replace(",", "."))
