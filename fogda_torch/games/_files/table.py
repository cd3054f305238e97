"""From rows of cells to a matrix of payoffs with its labels."""

import warnings
from collections import Counter

import numpy as np

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch.games._files import margins, pairs
from fogda_torch.games._files.labels import (
    MAX_QUOTED,
    NO_NUMBERS,
    has_row_labels,
    header_and_body,
    warn_of_numbers_above,
)
from fogda_torch.games._files.limits import check_size
from fogda_torch.games._files.matrix import decimal_mark, to_matrix
from fogda_torch.games._files.payoffs import Payoffs, numbered
from fogda_torch.games._files.rows import Row


def from_rows(rows: list[Row], delimiter: str, labels: str | None, decimal: str | None) -> Payoffs:
    """Read a table. `labels` and `decimal` are the user's options, and are inferred where they are `None`."""
    # Find the body among all that stands around it.
    rows = margins.without_empty_columns(rows)
    rows = pairs.with_bare_pairs_joined(rows)
    notes = margins.take_notes(rows)
    header, body = header_and_body(rows, labels)
    rows_above = rows[: -len(body)]

    # Take the rows' names out of it.
    label_columns = 1 if has_row_labels(header, body, labels) else 0
    row_names = _row_names(body, notes, is_labelled=label_columns == 1)
    body = [Row(row.line, row.cells[label_columns:]) for row in body]

    # Read the payoffs.
    width = _usual_width(body)
    check_size(len(body), width)
    has_pairs = pairs.has_pairs(body[-1])
    if has_pairs:
        matrix = _row_players_matrix(body, width)
    else:
        matrix = to_matrix(body, width, decimal or decimal_mark(body, delimiter))
        _warn_of_other_layouts(matrix, body)

    # Name the columns. A header that does not fit them is a mistake, or else a title.
    if header is not None and len(header.cells) not in (width, width + label_columns):
        if labels or _is_surely_a_header(header, width, delimiter):
            raise InputError(
                f"line {header.line} has {len(header.cells)} cells of labels, but the rows have "
                f"{width + label_columns}; label each column, or start a title with '# '"
            )
        header = None
    column_names = _column_names(header, width)

    warn_of_numbers_above(rows_above, header)
    _warn_of_totals(row_names)
    _warn_of_totals(column_names)
    return Payoffs(matrix, row_names, column_names, row_maximizes=has_pairs)


def _row_names(body: list[Row], notes: dict[int, str], is_labelled: bool) -> list[str]:
    """The labels on the left; or else the notes, if each row has a different one; or else numbers."""
    noted_lines = [row.line for row in body if row.line in notes]
    texts = [notes[line] for line in noted_lines]
    if not is_labelled and len(body) > 1 and len(set(texts)) == len(body):
        return texts
    if texts:
        example = f"{texts[0][:MAX_QUOTED]!r} in line {noted_lines[0]}"
        warnings.warn(f"words after the payoffs, such as {example}, are ignored", FogdaWarning, stacklevel=2)
    if is_labelled:
        return [row.cells[0] for row in body]
    return numbered(len(body))


def _column_names(header: Row | None, width: int) -> list[str]:
    """The header's labels, without its corner. A column that has none gets its number."""
    numbers = numbered(width)
    if header is None:
        return numbers
    return [label or number for label, number in zip(header.cells[-width:], numbers)]


def _is_surely_a_header(header: Row, width: int, delimiter: str) -> bool:
    """A title has no empty corner, and falls into many cells only where spaces separate them."""
    has_empty_corner = not header.cells[0]
    return has_empty_corner or (delimiter != " " and len(header.cells) > width)


def _usual_width(body: list[Row]) -> int:
    """The number of payoffs that most rows have."""
    counts = Counter(len(row.cells) for row in body)
    [(width, _)] = counts.most_common(1)
    if width == 0:
        raise InputError(NO_NUMBERS)
    return width


def _row_players_matrix(body: list[Row], width: int) -> np.ndarray:
    """The first payoff of each pair. The second must make the game zero-sum."""
    first_rows, second_rows = pairs.split_pairs(body)
    first = to_matrix(first_rows, width, ".")
    second = to_matrix(second_rows, width, ".")
    pairs.check_constant_sum(first, second)
    return first


def _warn_of_other_layouts(matrix: np.ndarray, body: list[Row]) -> None:
    """Other solvers take a line with the sizes, and one matrix for each player."""
    if _may_start_with_sizes(matrix):
        warnings.warn(
            f"line {body[0].line} is read as payoffs; if it gives the game's size, remove it",
            FogdaWarning,
            stacklevel=2,
        )
    elif _is_two_blocks(body):
        warnings.warn(
            "the two blocks are read as one matrix; if each is a player's, keep the first", FogdaWarning, stacklevel=2
        )


def _may_start_with_sizes(matrix: np.ndarray) -> bool:
    """Whether the first row is the shape of one or two matrices below it. Only with two columns does it fit in."""
    height, width = matrix.shape
    if width != 2 or height < 3:
        return False
    stated_rows, stated_columns = matrix[0]
    return stated_columns == width and height - 1 in (stated_rows, 2 * stated_rows)


def _is_two_blocks(body: list[Row]) -> bool:
    """Whether more lines lie between the two halves than between the first two rows."""
    if len(body) < 4 or len(body) % 2 == 1:
        return False
    middle = len(body) // 2
    usual_spacing = body[1].line - body[0].line
    return body[middle].line - body[middle - 1].line > usual_spacing


def _warn_of_totals(names: list[str]) -> None:
    last = names[-1]
    if last.lower() in ("total", "totals", "sum"):
        warnings.warn(
            f"{last!r} is read as an action; remove it if it only adds up the others", FogdaWarning, stacklevel=2
        )
