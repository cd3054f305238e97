"""Which lines of a table are titles, and whether its first line and column are labels. A doubtful guess warns.

The header is the line that labels the columns, and the body is the rows below it. `labels` is the user's --labels.
"""

import re
import warnings
from itertools import pairwise

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch.games._files.cells import begins_as_number, is_label, is_number, to_number
from fogda_torch.games._files.limits import LABELS
from fogda_torch.games._files.rows import Row

HOW_TO_LABEL = f"set --labels to {', '.join(LABELS[:-1])} or {LABELS[-1]}"
NO_NUMBERS = "it holds no numbers; separate them by commas, semicolons, tabs or spaces"
MAX_QUOTED = 40  # characters of the file in a message
_SAMPLE = 200  # rows, or cells of a line, that a guess looks at


def header_and_body(rows: list[Row], labels: str | None) -> tuple[Row | None, list[Row]]:
    """Skip titles, and take the last line of text before the numbers as the header."""
    start = _start_of_numbers(rows)
    body = rows[start:]
    if labels in ("none", "rows"):
        return None, body

    width = len(rows[-1].cells)
    header = None
    if start > 0 and _may_be_header(rows[start - 1], width):
        header = rows[start - 1]

    # Without words for all the columns, the first line of numbers may be their labels.
    is_header_whole = header is not None and len(header.cells) >= width - 1
    if is_header_whole or len(body) == 1:
        return header, body
    if labels in ("columns", "both") or _starts_with_numeric_header(body):
        return body[0], body[1:]
    return header, body


def has_row_labels(header: Row | None, body: list[Row], labels: str | None) -> bool:
    """Whether the first column names the rows."""
    if labels is not None:
        return labels in ("rows", "both")
    first_column = [row.cells[0] for row in body]
    has_empty_corner = header is not None and not header.cells[0]
    if has_empty_corner or all(map(is_label, first_column)):
        return True

    others = _cells_from_column(1, body[:_SAMPLE])
    if others and _are_years(first_column, others):
        _warn(f"the first column is read as years that label the rows; if it holds payoffs, {HOW_TO_LABEL}")
        return True
    # Two rising numbers are too common to be worth a warning, unless the columns have labels.
    is_telling = header is not None or len(first_column) > 2
    if others and is_telling and _may_be_labels(first_column, others):
        _warn(f"the first column is read as payoffs; if it labels the rows, {HOW_TO_LABEL}")

    is_mostly_words = sum(map(is_label, first_column)) > len(first_column) / 2
    return is_mostly_words and all(first_column)


def warn_of_numbers_above(rows_above: list[Row], header: Row | None) -> None:
    """A title or a header with a number in it may be a row of payoffs that could not be read."""
    for row in rows_above:
        if row is header:
            _warn_of_numbers_in_header(row)
            continue
        title = " ".join(filter(None, row.cells))
        if any(character.isdigit() for character in title):
            _warn(f"line {row.line} ({title[:MAX_QUOTED]!r}) is skipped as a title; if it holds payoffs, fix it")


def _warn_of_numbers_in_header(header: Row) -> None:
    for cell in header.cells:
        if is_label(cell) and begins_as_number(cell):
            _warn(
                f"line {header.line} is read as labels, as {cell[:MAX_QUOTED]!r} is not a number; "
                f"if it is not, fix it or {HOW_TO_LABEL}"
            )
            return


def _start_of_numbers(rows: list[Row]) -> int:
    """The position of the first row that is not text."""
    for position, row in enumerate(rows):
        if not _is_text(row, width=len(rows[-1].cells)):
            return position
    raise InputError(NO_NUMBERS)


def _is_text(row: Row, width: int) -> bool:
    """A line with numbers in it counts as text only if it is mostly words and does not fit the table."""
    words = sum(map(is_label, row.cells))
    filled = row.count_filled()
    if words == filled:
        return True
    is_mostly_words = words >= max(2, filled / 2)
    return is_label(row.cells[0]) and is_mostly_words and len(row.cells) != width


def _may_be_header(row: Row, width: int) -> bool:
    """It must be all words. One cell above several columns is a title."""
    is_title = row.count_filled() == 1 and width > 2
    return not is_title and all(is_label(cell) for cell in row.cells if cell)


def _starts_with_numeric_header(body: list[Row]) -> bool:
    """Whether the first row's numbers label the columns. It warns if they might, or might not."""
    first, *below = body
    corner = first.cells[0]
    first_column = [row.cells[0] for row in below]
    # An empty corner may also be a missing payoff, so the first column must agree.
    if not corner and all(map(is_label, first_column)):
        return True
    if not corner and _count_up(first_column) and _count_up(first.cells[1:]):
        return True

    start = 1 if is_label(corner) or not corner else 0
    numbers = first.cells[start:]
    others = _cells_from_column(start, body[1:_SAMPLE])
    if _are_years(numbers, others):
        _warn(f"line {first.line} is read as years that label the columns; if it holds payoffs, {HOW_TO_LABEL}")
        return True
    if _may_be_labels(numbers, others):
        _warn(f"line {first.line} is read as payoffs; if it labels the columns, {HOW_TO_LABEL}")
    return False


def _cells_from_column(start: int, rows: list[Row]) -> list[str]:
    cells = []
    for row in rows:
        cells += row.cells[start:]
    return cells


def _may_be_labels(cells: list[str], others: list[str]) -> bool:
    """Whether the cells are rising numbers that count, keep an even step, or lie far above all the others."""
    values = _rising_values(cells)
    if len(values) < 2:
        return False

    # Rounded, the steps of 0.1, 0.2 and 0.3 are equal.
    steps = {round(after - before, 9) for before, after in pairwise(values)}
    is_counting = steps == {1} and values[0] >= 0
    has_even_step = len(steps) == 1 and len(values) > 2
    if is_counting or has_even_step:
        return True

    other_values = [to_number(cell, ".") for cell in others]
    sizes = [abs(value) for value in other_values if value is not None]
    if not sizes:
        return False
    return values[0] > 0 and values[0] >= max(sizes) and values[-1] > 3 * max(sizes)


def _are_years(cells: list[str], others: list[str]) -> bool:
    """Whether the cells are rising years, and none of the others could be a year."""
    are_rising = len(_rising_values(cells)) > 1
    return are_rising and all(map(_is_year, cells)) and not any(map(_is_year, others))


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(19|20)\d\d", cell) is not None


def _rising_values(cells: list[str]) -> list[float]:
    """The values of the first cells if they are numbers that rise strictly, and else none."""
    sample = cells[:_SAMPLE]
    if not all(map(is_number, sample)):
        return []
    values = [to_number(cell, ".") or to_number(cell, ",") or 0.0 for cell in sample]
    are_rising = all(before < after for before, after in pairwise(values))
    return values if are_rising else []


def _count_up(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, … or 1, 2, 3, …"""
    from_zero = [str(number) for number in range(len(cells) + 1)]
    return cells in (from_zero[:-1], from_zero[1:])


def _warn(message: str) -> None:
    warnings.warn(message, FogdaWarning, stacklevel=3)
