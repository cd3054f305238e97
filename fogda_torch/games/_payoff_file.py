"""A payoff matrix from a file as people save it. What could be read in two ways is never read silently."""

import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fogda_torch._checks import InputError
from fogda_torch.games import _cells
from fogda_torch.games._cells import Row, is_label
from fogda_torch.games._limits import LABELS, MOST_BYTES, MOST_PAYOFFS

_HOW_TO_LABEL = f"set --labels to {', '.join(LABELS[:-1])} or {LABELS[-1]}"


@dataclass
class Payoffs:
    matrix: np.ndarray
    rows: list[str]
    columns: list[str]


def read_payoffs(
    path: Path, labels: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> Payoffs:
    """Each option that is None is inferred from the file."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"it is larger than the limit of {MOST_BYTES // 2**20} MiB; use MatrixGame from Python")
        content = path.read_bytes() if path.suffix.lower() != ".npy" else None
        if content is None or content.startswith(b"\x93NUMPY"):
            matrix = _from_npy(path)
            return Payoffs(matrix, _numbered(len(matrix)), _numbered(matrix.shape[1]))
        return _from_text(_cells.decoded(content, encoding), labels, decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_npy(path: Path) -> np.ndarray:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise InputError("it is damaged or holds Python objects; save one numeric array with numpy.save") from None
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.dtype.kind not in "buif":
        raise InputError("it must hold one array of real numbers with two dimensions")
    _check_size(*matrix.shape)
    return matrix.astype(np.float64)


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_PAYOFFS:
        raise InputError(
            f"{rows:,} × {columns:,} payoffs are more than the limit of {MOST_PAYOFFS:,}; use MatrixGame from Python"
        )


def _from_text(text: str, labels: str | None, decimal: str | None) -> Payoffs:
    lines = text.split("\n")
    delimiter = _cells.delimiter_of(lines)
    # A first count, less what a title and labels could take, refuses a huge table before it is split.
    filled = [line for line in lines if line.strip()]
    last = _cells.split(filled[-1:], delimiter)
    _check_size(max(len(filled) - 10, 0), sum(map(bool, last[0].cells[1:])) if last else 0)

    rows = _without_margins(_cells.split(lines, delimiter))
    header, body = _header_and_body(rows, labels)
    labelled = _has_row_labels(header, body) if labels is None else labels in ("rows", "both")
    names = [row.cells[0] for row in body] if labelled else _numbered(len(body))
    body = [Row(row.line, row.cells[labelled:]) for row in body]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if width == 0:
        raise InputError("it holds no numbers; separate them by commas, semicolons, tabs or spaces")
    _check_size(len(body), width)

    decimal = decimal or _cells.decimal_mark(body, delimiter)
    matrix = np.empty((len(body), width))
    for index, row in enumerate(body):
        matrix[index] = _payoffs(row, index, width, decimal)
    columns = _numbered(width)
    if header and len(header.cells) in (width, width + labelled):
        columns = [cell or number for cell, number in zip(header.cells[-width:], columns)]
    elif header and (labels or not header.cells[0] or (delimiter != " " and len(header.cells) > width)):
        raise InputError(
            f"line {header.line} has {len(header.cells)} cells of labels, but the rows have {width + labelled}; "
            "label each column, or start a title with '# '"
        )
    for name in (names[-1], columns[-1]):
        if name.lower() in ("total", "totals", "sum"):
            warnings.warn(f"{name!r} is read as an action; remove it if it only adds up the others", stacklevel=2)
    return Payoffs(matrix, names, columns)


def _payoffs(row: Row, index: int, width: int, decimal: str) -> list[float | None]:
    def fault(column: int, what: str) -> InputError:
        return InputError(f"row {index + 1}, column {column + 1} (line {row.line}) {what}")

    if len(row.cells) != width:
        what = "is empty or missing" if len(row.cells) < width else "is one too many"
        raise fault(min(len(row.cells), width), f"{what}: the other rows have {width} payoffs. Even out the rows.")
    values = _cells.to_numbers(row.cells, decimal)
    if None not in values:
        return values
    cell = row.cells[column := values.index(None)]
    if not cell:
        raise fault(column, f"is empty; fill it in, or {_HOW_TO_LABEL} if it is the corner of the labels")
    if _cells.is_number(cell):
        raise fault(column, f"is {cell!r}, but the decimal mark is {decimal!r}; use one mark throughout")
    raise fault(column, f"is {cell[:40]!r}, not a finite number; write one such as -2, 0.5 or 1/3")


def _without_margins(rows: list[Row]) -> list[Row]:
    """Drop the empty cells that a spreadsheet writes to the left and right of a table."""
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    wide = [row for row in rows if sum(map(bool, row.cells)) > 1] or rows
    left = min((next(i for i, cell in enumerate(row.cells) if cell) for row in wide), default=0)
    return [Row(row.line, row.cells[left:] if not any(row.cells[:left]) else row.cells) for row in rows]


def _header_and_body(rows: list[Row], labels: str | None) -> tuple[Row | None, list[Row]]:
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
        raise InputError("it holds no numbers; separate them by commas, semicolons, tabs or spaces")
    first = body[0].cells
    if header and (sum(map(bool, header.cells)) == 1 < width - 1 or not all(is_label(c) for c in header.cells if c)):
        header = None

    if labels in ("none", "rows"):
        return None, body
    if len(body) > 1 and (header is None or len(header.cells) < width - 1):
        # Labels that are numbers. An empty corner may also be a missing payoff, so the side must agree.
        side = [row.cells[0] for row in body[1:]]
        if labels or (not first[0] and (all(map(is_label, side)) or (_counts(side) and _counts(first[1:])))):
            return body[0], body[1:]
    if header is None and len(first) > 2 and len(body) > 1 and _may_be_numbering(first, body):
        warnings.warn(
            f"line {body[0].line} is read as payoffs; if it labels the columns, {_HOW_TO_LABEL}", stacklevel=2
        )
    return header, body


def _may_be_numbering(first: list[str], body: list[Row]) -> bool:
    if is_label(first[0]):
        return _counts(first[1:]) and (len(first) > 3 or _counts([row.cells[0] for row in body[1:]]))
    return first[0] == "0" and _counts(first)


def _has_row_labels(header: Row | None, body: list[Row]) -> bool:
    side = [row.cells[0] for row in body]
    if all(map(is_label, side)) or (header is not None and not header.cells[0]):
        return True
    if header is not None and len(side) > 1 and _counts(side):
        warnings.warn(f"the first column is read as payoffs; if it labels the rows, {_HOW_TO_LABEL}", stacklevel=2)
    return sum(map(is_label, side)) > len(side) / 2 and all(side)


def _counts(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]
