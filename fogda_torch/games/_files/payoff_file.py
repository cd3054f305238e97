"""A payoff matrix from a file as people save it. What could be read in two ways is never read silently."""

import re
import zipfile
from pathlib import Path

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files import gambit, limits, notations, workbook
from fogda_torch.games._files.cells import is_number
from fogda_torch.games._files.decoding import ZIP_SIGNATURE, decoded
from fogda_torch.games._files.pairs import with_pairs_joined
from fogda_torch.games._files.payoffs import Payoffs, numbered
from fogda_torch.games._files.rows import declared_delimiter, likeliest_delimiter, split_into_rows
from fogda_torch.games._files.table import from_rows

_NPY_SIGNATURE = b"\x93NUMPY"
_REAL_KINDS = "buif"  # of NumPy's dtypes: booleans, unsigned and signed integers, and floats
# How the files of other programs begin, and what to tell their users.
_OTHER_FORMATS = {
    "EFG ": "a game tree of Gambit's; save its strategic form as .nfg",
    "#AGG": "an action-graph game; save its strategic form as .nfg",
    "#BAGG": "an action-graph game; save its strategic form as .nfg",
    "%%MatrixMarket": "in Matrix Market format; read it with scipy.io.mmread, and use MatrixGame from Python",
}
_LINE_WITH_A_DIGIT = re.compile(r"^[^\d\n]*\d", re.MULTILINE)
_SPARE_LINES = 10  # with digits, that titles and labels could take
_INDEX_DIGITS = 12  # more than a row's number has; `int` refuses thousands of them


def read_payoffs(
    path: Path, labels: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> Payoffs:
    """Read a game from a text table, an .npy file, an .xlsx file or an .nfg file.

    Args:
        path: the file.
        labels: which actions it names, as one of `LABELS`. Like the next two, it is inferred if it is `None`.
        decimal: the decimal mark, `"."` or `","`.
        encoding: that of a text file.

    Raises:
        InputError: if the file holds no such game. The message begins with its path.
    """
    try:
        return _from_file(path, labels, decimal, encoding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_file(path: Path, labels: str | None, decimal: str | None, encoding: str | None) -> Payoffs:
    if path.stat().st_size > limits.MAX_BYTES:
        raise InputError(f"it is larger than the limit of {limits.MAX_MEBIBYTES} MiB; use MatrixGame from Python")
    if path.suffix.lower() == ".npy":
        return _from_npy(path)
    content = path.read_bytes()
    if content.startswith(_NPY_SIGNATURE):
        return _from_npy(path)
    if content.startswith(ZIP_SIGNATURE) and zipfile.is_zipfile(path):
        decimal = decimal or "."
        return from_rows(workbook.first_sheet(path, decimal), "\t", labels, decimal)
    return _from_text(decoded(content, encoding), labels, decimal)


def _from_npy(path: Path) -> Payoffs:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise InputError("it is damaged or holds Python objects; save one numeric array with numpy.save") from None
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.dtype.kind not in _REAL_KINDS:
        raise InputError("it must hold one array of real numbers with two dimensions")
    m, n = matrix.shape
    limits.check_size(m, n)
    return Payoffs(matrix.astype(np.float64), numbered(m), numbered(n))


def _from_text(text: str, labels: str | None, decimal: str | None) -> Payoffs:
    # Other programs' formats show in the first word.
    beginning = text[:100].lstrip()
    if beginning.startswith("NFG "):
        return gambit.read(text)
    for signature, description in _OTHER_FORMATS.items():
        if beginning.startswith(signature):
            raise InputError(f"it is {description}")

    # Turn every notation into plain lines.
    text = notations.without_brackets(text)
    _check_size_roughly(text)
    lines = with_pairs_joined(text).split("\n")
    rule = notations.find_markdown_rule(lines)
    if rule is not None:
        labels = labels or notations.markdown_labels(lines, rule)
        lines = notations.without_markdown(lines, rule)

    # Split them into cells.
    delimiter = declared_delimiter(lines[0])
    if delimiter is None:
        delimiter = likeliest_delimiter(lines)
    else:
        lines[0] = ""  # the declaration is no row
    return from_rows(split_into_rows(lines, delimiter), delimiter, labels, decimal)


def _check_size_roughly(text: str) -> None:
    """Refuse a huge table before it is split, by a count of its lines and of the numbers in the last."""
    cells = _cells_of_last_line(text)
    line_count = text.count("\n") + 1
    if line_count * len(cells) <= limits.MAX_PAYOFFS:
        return

    # The count must not be too high, so it leaves out what may be titles, labels or the rows' numbers.
    row_count = sum(1 for _ in _LINE_WITH_A_DIGIT.finditer(text))
    first = cells[0]
    is_row_number = first.isdecimal() and abs(int(first[:_INDEX_DIGITS]) - row_count) <= _SPARE_LINES
    payoffs = cells[1:] if is_row_number else cells
    limits.check_size(max(row_count - _SPARE_LINES, 0), sum(map(is_number, payoffs)))


def _cells_of_last_line(text: str) -> list[str]:
    text = text.rstrip()
    line = text[text.rfind("\n") + 1 :]
    delimiter = declared_delimiter(line) or likeliest_delimiter([line])
    rows = split_into_rows([line], delimiter)
    return rows[0].cells if rows else []
