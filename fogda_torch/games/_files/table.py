"""From rows of cells to a matrix of payoffs with its labels."""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files import cells, pairs
from fogda_torch.games._files import labels as _labels
from fogda_torch.games._files.cells import PAIR, Row
from fogda_torch.games._files.labels import HOW_TO_LABEL
from fogda_torch.games._files.limits import check_size


@dataclass
class Payoffs:
    matrix: np.ndarray
    rows: list[str]
    columns: list[str]
    row_maximizes: bool = False  # whether the file itself says so


def from_rows(rows: list[Row], delimiter: str, labels: str | None, decimal: str | None) -> Payoffs:
    rows = pairs.with_bare_pairs_joined(_labels.without_margins(rows))
    notes = _labels.take_notes(rows)
    header, body = _labels.header_and_body(rows, labels)
    labelled = _labels.has_row_labels(header, body) if labels is None else labels in ("rows", "both")
    names = [row.cells[0] for row in body] if labelled else numbered(len(body))
    if not labelled and len({notes.get(row.line) for row in body} - {None}) == len(body) > 1:
        names = [notes[row.line] for row in body]
    elif noted := [row.line for row in body if row.line in notes]:
        warnings.warn(
            f"words after the payoffs, such as {notes[noted[0]][:40]!r} in line {noted[0]}, are passed over",
            stacklevel=2,
        )
    body = [Row(row.line, row.cells[labelled:]) for row in body]
    if (width := Counter(len(row.cells) for row in body).most_common(1)[0][0]) == 0:
        raise InputError(_labels.NO_NUMBERS)
    check_size(len(body), width)

    if paired := any(PAIR in cell for cell in body[-1].cells):
        matrix, second = (_matrix(_half(body, index), width, ".") for index in (0, 2))
        pairs.check_constant_sum(matrix, second)
    else:
        matrix = _matrix(body, width, decimal or cells.decimal_mark(body, delimiter))
        _name_other_layouts(matrix, body)
    columns = numbered(width)
    if header and len(header.cells) in (width, width + labelled):
        columns = [cell or number for cell, number in zip(header.cells[-width:], columns)]
    elif header and (labels or not header.cells[0] or (delimiter != " " and len(header.cells) > width)):
        raise InputError(
            f"line {header.line} has {len(header.cells)} cells of labels, but the rows have {width + labelled}; "
            "label each column, or start a title with '# '"
        )
    else:
        header = None
    _labels.name_passed_over(rows, header, body)
    for name in (names[-1], columns[-1]):
        if name.lower() in ("total", "totals", "sum"):
            warnings.warn(f"{name!r} is read as an action; remove it if it only adds up the others", stacklevel=2)
    return Payoffs(matrix, names, columns, paired)


def numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def _half(body: list[Row], index: int) -> list[Row]:
    return [Row(row.line, [cell.partition(PAIR)[index] for cell in row.cells]) for row in body]


def _matrix(body: list[Row], width: int, decimal: str) -> np.ndarray:
    matrix = np.empty((len(body), width))
    for index, row in enumerate(body):
        matrix[index] = _payoffs(row, index, width, decimal)
    return matrix


def _payoffs(row: Row, index: int, width: int, decimal: str) -> list[float | None]:
    def fault(column: int, what: str) -> InputError:
        return InputError(f"row {index + 1}, column {column + 1} (line {row.line}) {what}")

    if len(row.cells) != width:
        what = "is empty or missing" if len(row.cells) < width else "is one too many"
        raise fault(min(len(row.cells), width), f"{what}: the other rows have {width} payoffs. Even out the rows.")
    values = cells.to_numbers(row.cells, decimal)
    if None not in values:
        return values
    cell = row.cells[column := values.index(None)].replace(PAIR, ",")
    if not cell:
        raise fault(column, f"is empty; fill it in, or {HOW_TO_LABEL} if it is the corner of the labels")
    if cells.is_number(cell):
        raise fault(column, f"is {cell!r}, but the decimal mark is {decimal!r}; use one mark throughout")
    raise fault(column, f"is {cell[:40]!r}, not a finite number; write one such as -2, 0.5 or 1/3")


def _name_other_layouts(matrix: np.ndarray, body: list[Row]) -> None:
    """Other solvers take a line with the sizes, and one matrix for each player."""
    count, half = len(matrix), len(matrix) // 2
    if matrix.shape[1] == 2 == matrix[0, 1] and count > 2 and count - 1 in (matrix[0, 0], 2 * matrix[0, 0]):
        warnings.warn(f"line {body[0].line} is read as payoffs; if it gives the game's size, remove it", stacklevel=2)
    elif count > 3 and count % 2 == 0 and body[half].line - body[half - 1].line > max(1, body[1].line - body[0].line):
        warnings.warn("the two blocks are read as one matrix; if each is a player's, keep the first", stacklevel=2)
