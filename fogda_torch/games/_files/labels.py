"""Which lines and columns of a table are titles, labels or notes. Every doubt about one is named."""

import re
import warnings
from collections import Counter

from fogda_torch._common.checks import InputError
from fogda_torch.games._files.cells import Row, is_label, is_number, to_number
from fogda_torch.games._files.limits import LABELS

HOW_TO_LABEL = f"set --labels to {', '.join(LABELS[:-1])} or {LABELS[-1]}"
NO_NUMBERS = "it holds no numbers; separate them by commas, semicolons, tabs or spaces"
_SAMPLE = 200  # rows that a guess looks at


def without_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty cells that a spreadsheet writes to the left and right of a table, and empty columns in it."""
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    wide = [row for row in rows if sum(map(bool, row.cells)) > 1] or rows
    left = min((next(i for i, cell in enumerate(row.cells) if cell) for row in wide), default=0)
    rows = [Row(row.line, row.cells[left:] if not any(row.cells[:left]) else row.cells) for row in rows]
    inner = (i for i, cell in enumerate(rows[-1].cells if len(rows) > 1 else ()) if not cell)
    if gaps := [i for i in inner if not any(any(row.cells[i : i + 1]) for row in rows)]:
        warnings.warn(f"column {left + gaps[0] + 1} of the file is empty, and is passed over", stacklevel=2)
        rows = [Row(row.line, [cell for i, cell in enumerate(row.cells) if i not in gaps]) for row in rows]
    return rows


def take_notes(rows: list[Row]) -> dict[int, str]:
    """Remove the words to the right of the payoffs, and return them by line."""

    def end(row: Row) -> int:
        return next((i + 1 for i in reversed(range(len(row.cells))) if row.cells[i] and not is_label(row.cells[i])), 0)

    if not any(is_label(row.cells[-1]) for row in rows) or not (
        ends := Counter(filter(None, map(end, rows[-_SAMPLE:])))
    ):
        return {}
    # The longest, so that a word among a column of payoffs stays a faulty cell.
    width, notes = (
        max(length for length, count in ends.items() if count > 1 or length == end(rows[-1]) or len(ends) == 1),
        {},
    )
    for row in rows:
        # A cell such as 2x is a payoff that went wrong.
        if len(row.cells) > width == end(row) and not any(map(_begins_as_number, row.cells[width:])):
            notes[row.line] = " ".join(filter(None, row.cells[width:]))
            del row.cells[width:]
    for row in rows if notes else ():
        if not end(row):
            del row.cells[width:]  # the heading of the notes
    return notes


def header_and_body(rows: list[Row], labels: str | None) -> tuple[Row | None, list[Row]]:
    """Pass over titles, and take the last line of text before the numbers as the column labels."""
    width = len(rows[-1].cells) if rows else 0
    start = 0
    for row in rows:
        words, filled = sum(map(is_label, row.cells)), sum(map(bool, row.cells))
        # A line with numbers in it is a title only if it is mostly words and does not fit the table.
        title = is_label(row.cells[0]) and words >= max(2, filled / 2) and len(row.cells) != width
        if words < filled and not title:
            break
        start += 1
    header, body = rows[start - 1] if start else None, rows[start:]
    if not body:
        raise InputError(NO_NUMBERS)
    if header and (sum(map(bool, header.cells)) == 1 < width - 1 or not all(is_label(c) for c in header.cells if c)):
        header = None
    if labels in ("none", "rows"):
        return None, body

    first, side = body[0].cells, [row.cells[0] for row in body[1:]]
    if len(body) > 1 and (header is None or len(header.cells) < width - 1):
        # Labels that are numbers. An empty corner may also be a missing payoff, so the side must agree.
        if labels or (not first[0] and (all(map(is_label, side)) or (_counts(side) and _counts(first[1:])))):
            return body[0], body[1:]
        skipped = int(is_label(first[0]) or not first[0])
        numbers, others = first[skipped:], [cell for row in body[1:_SAMPLE] for cell in row.cells[skipped:]]
        if _are_years(numbers, others):
            _doubt(f"line {body[0].line} is read as years that label the columns; if it holds payoffs")
            return body[0], body[1:]
        if _may_be_labels(numbers, others):
            _doubt(f"line {body[0].line} is read as payoffs; if it labels the columns")
    return header, body


def has_row_labels(header: Row | None, body: list[Row]) -> bool:
    side = [row.cells[0] for row in body]
    if all(map(is_label, side)) or (header is not None and not header.cells[0]):
        return True
    others = [cell for row in body[:_SAMPLE] for cell in row.cells[1:]]
    if others and _are_years(side, others):
        _doubt("the first column is read as years that label the rows; if it holds payoffs")
        return True
    if others and (header is not None or len(side) > 2) and _may_be_labels(side, others):
        _doubt("the first column is read as payoffs; if it labels the rows")
    return sum(map(is_label, side)) > len(side) / 2 and all(side)


def name_passed_over(rows: list[Row], header: Row | None, body: list[Row]) -> None:
    """A line with a number in it may be a row of payoffs that could not be read."""
    for row in rows[: len(rows) - len(body)]:
        if row is not header and any(character.isdigit() for cell in row.cells for character in cell):
            text = " ".join(filter(None, row.cells))[:40]
            warnings.warn(
                f"line {row.line} ({text!r}) is passed over as a title; if it holds payoffs, mend it", stacklevel=2
            )
        elif row is header and (cells := [c for c in row.cells if is_label(c) and _begins_as_number(c)]):
            _doubt(f"line {row.line} is read as labels, as {cells[0][:40]!r} is no number; if it is not, mend it or")


def _begins_as_number(cell: str) -> bool:
    return re.match(r"\W*\d", cell) is not None


def _may_be_labels(cells: list[str], others: list[str]) -> bool:
    """Rising numbers that count, keep an even step, or lie far from all the others."""
    if len(values := _rising(cells)) < 2:
        return False
    steps = {round(b - a, 9) for a, b in zip(values, values[1:])}  # noqa: RUF007
    rest = [abs(value) for cell in others if (value := to_number(cell, ".")) is not None]
    is_even = len(steps) == 1 and (len(values) > 2 or (steps == {1} and values[0] >= 0))
    return is_even or (bool(rest) and values[0] > 0 and values[0] >= max(rest) and values[-1] > 3 * max(rest))


def _are_years(cells: list[str], others: list[str]) -> bool:
    def is_year(cell: str) -> bool:
        return re.fullmatch(r"(19|20)\d\d", cell) is not None

    return len(_rising(cells)) > 1 and all(map(is_year, cells)) and not any(map(is_year, others))


def _rising(cells: list[str]) -> list[float]:
    values = [to_number(cell, ".") or to_number(cell, ",") or 0.0 for cell in cells[:_SAMPLE]]
    return values if all(map(is_number, cells[:_SAMPLE])) and values == sorted(set(values)) else []


def _counts(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _doubt(message: str) -> None:
    warnings.warn(f"{message}{'' if message.endswith(' or') else ','} {HOW_TO_LABEL}", stacklevel=3)
