"""From cells that should all be payoffs to a matrix. An invalid cell is refused by its row and column."""

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files.cells import PAIR_JOINER, is_number, to_number, to_numbers
from fogda_torch.games._files.labels import HOW_TO_LABEL, MAX_QUOTED
from fogda_torch.games._files.rows import Row


def decimal_mark(rows: list[Row], delimiter: str) -> str:
    """The decimal mark that the numbers show. If all of them could be read with either, the user must say."""
    has_commas = any("," in "".join(row.cells) for row in rows)
    if delimiter != ";" and not has_commas:
        return "."

    ambiguous = []  # cells such as 1,234, with their lines
    for row in rows:
        for cell in row.cells:
            if "." not in cell and "," not in cell:
                continue
            with_point = to_number(cell, ".")
            with_comma = to_number(cell, ",")
            if with_point == with_comma:
                continue
            if with_comma is None:
                return "."
            if with_point is None:
                return ","
            ambiguous.append((row.line, cell))

    for line, cell in ambiguous:
        # Spreadsheets separate by semicolons just where the comma is the decimal mark.
        is_decimal_comma = delimiter == ";" and "," in cell
        if not is_decimal_comma:
            raise InputError(f"line {line}: {cell!r} may hold decimals or thousands; set --decimal point or comma")
    return "," if ambiguous else "."


def to_matrix(rows: list[Row], width: int, decimal: str) -> np.ndarray:
    """The values of the rows, each of which must have `width` numbers."""
    matrix = np.empty((len(rows), width))
    for position, row in enumerate(rows):
        if len(row.cells) != width:
            column = min(len(row.cells), width)
            problem = "is empty or missing" if len(row.cells) < width else "is one too many"
            raise InputError(
                f"{_place(position, column, row)} {problem}: the other rows have {width} payoffs. "
                "Make all rows the same length."
            )
        values = to_numbers(row.cells, decimal)
        if None in values:
            column = values.index(None)
            raise InputError(f"{_place(position, column, row)} {_why_no_number(row.cells[column], decimal)}")
        matrix[position] = values
    return matrix


def _place(position: int, column: int, row: Row) -> str:
    return f"row {position + 1}, column {column + 1} (line {row.line})"


def _why_no_number(cell: str, decimal: str) -> str:
    cell = cell.replace(PAIR_JOINER, ",")
    if not cell:
        return f"is empty; fill it in, or {HOW_TO_LABEL} if it is the corner of the labels"
    if is_number(cell):
        return f"is {cell!r}, but the decimal mark is {decimal!r}; use one mark throughout"
    return f"is {cell[:MAX_QUOTED]!r}, not a finite number; write one such as -2, 0.5 or 1/3"
