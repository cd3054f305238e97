"""Cells around the payoffs that are not part of the matrix: empty columns, and notes at the ends of rows."""

import warnings
from collections import Counter

from fogda_torch._common.checks import FogdaWarning
from fogda_torch.games._files.cells import begins_as_number, is_label
from fogda_torch.games._files.rows import Row

_SAMPLED_ROWS = 200  # the last ones, which show where the payoffs end


def without_empty_columns(rows: list[Row]) -> list[Row]:
    """Drop the empty cells that a spreadsheet writes to the left and right of a table, and empty columns in it."""
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()

    margin = _left_margin(rows)
    rows = [_without_margin(row, margin) for row in rows]

    gaps = _empty_columns(rows)
    if not gaps:
        return rows
    warnings.warn(f"column {margin + gaps[0] + 1} of the file is empty, and is skipped", FogdaWarning, stacklevel=2)
    return [_without_columns(row, gaps) for row in rows]


def _left_margin(rows: list[Row]) -> int:
    """The number of empty columns to the left of the table. A title, which is one cell, may stand in them."""
    table = [row for row in rows if row.count_filled() > 1] or rows
    return min(map(_indentation, table), default=0)


def _indentation(row: Row) -> int:
    column = 0
    while not row.cells[column]:
        column += 1
    return column


def _without_margin(row: Row, margin: int) -> Row:
    if any(row.cells[:margin]):
        return row
    return Row(row.line, row.cells[margin:])


def _empty_columns(rows: list[Row]) -> list[int]:
    """The columns that are empty in every row. In a table of one row, an empty cell is a missing payoff."""
    if len(rows) < 2:
        return []
    candidates = [column for column, cell in enumerate(rows[-1].cells) if not cell]
    return [column for column in candidates if not _is_filled_anywhere(rows, column)]


def _is_filled_anywhere(rows: list[Row], column: int) -> bool:
    return any(column < len(row.cells) and row.cells[column] for row in rows)


def _without_columns(row: Row, columns: list[int]) -> Row:
    return Row(row.line, [cell for column, cell in enumerate(row.cells) if column not in columns])


def take_notes(rows: list[Row]) -> dict[int, str]:
    """Remove the words to the right of the payoffs from the rows, and return them by line."""
    if not any(is_label(row.cells[-1]) for row in rows):
        return {}
    width = _width_without_notes(rows)
    if width is None:
        return {}

    notes = {}
    for row in rows:
        words = row.cells[width:]
        if words and _end_of_payoffs(row) == width and not any(map(begins_as_number, words)):
            notes[row.line] = " ".join(filter(None, words))
            del row.cells[width:]

    # The notes may have a heading, in a row without payoffs.
    if notes:
        for row in rows:
            if _end_of_payoffs(row) == 0:
                del row.cells[width:]
    return notes


def _width_without_notes(rows: list[Row]) -> int | None:
    """Where the table's payoffs end, or `None` if the rows do not show it."""
    ends = [_end_of_payoffs(row) for row in rows[-_SAMPLED_ROWS:]]
    counts = Counter(end for end in ends if end > 0)
    # An end that only one row has may be a title's, unless that row is the last or the only one.
    credible = [end for end, count in counts.items() if count > 1 or end == ends[-1] or len(counts) == 1]
    # The longest is taken, so that a word among a column of payoffs stays an invalid cell.
    return max(credible, default=None)


def _end_of_payoffs(row: Row) -> int:
    """The number of cells up to the last that is neither empty nor a label."""
    for column in reversed(range(len(row.cells))):
        cell = row.cells[column]
        if cell and not is_label(cell):
            return column + 1
    return 0
