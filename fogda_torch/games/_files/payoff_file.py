"""A payoff matrix from a file as people save it. What could be read in two ways is never read silently."""

import re
import warnings
import zipfile
from pathlib import Path

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files import cells as _cells
from fogda_torch.games._files import gambit, limits, notations
from fogda_torch.games._files.cells import Row
from fogda_torch.games._files.limits import MOST_BYTES, check_size
from fogda_torch.games._files.table import Payoffs, from_rows, numbered

_OTHER_TOOLS = {
    "EFG ": "a game tree of Gambit's; save its strategic form as .nfg",
    "#AGG": "an action-graph game; save its strategic form as .nfg",
    "#BAGG": "an action-graph game; save its strategic form as .nfg",
    "%%MatrixMarket": "in Matrix Market format; read it with scipy.io.mmread, and use MatrixGame from Python",
}


def read_payoffs(
    path: Path, labels: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> Payoffs:
    """Each option that is None is inferred from the file."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"it is larger than the limit of {MOST_BYTES // 2**20} MiB; use MatrixGame from Python")
        content = path.read_bytes() if path.suffix.lower() != ".npy" else None
        if content is None or content.startswith(b"\x93NUMPY"):
            return _from_npy(path)
        if content.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
            return from_rows(_sheet(path, decimal or "."), "\t", labels, decimal or ".")
        return _from_text(_cells.decoded(content, encoding), labels, decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_npy(path: Path) -> Payoffs:
    try:
        matrix = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError):
        raise InputError("it is damaged or holds Python objects; save one numeric array with numpy.save") from None
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or matrix.dtype.kind not in "buif":
        raise InputError("it must hold one array of real numbers with two dimensions")
    check_size(*matrix.shape)
    return Payoffs(matrix.astype(np.float64), numbered(len(matrix)), numbered(matrix.shape[1]))


def _from_text(text: str, labels: str | None, decimal: str | None) -> Payoffs:
    start = text[:100].lstrip()
    for kind in (kind for mark, kind in _OTHER_TOOLS.items() if start.startswith(mark)):
        raise InputError(f"it is {kind}")
    if start.startswith("NFG "):
        return gambit.read(text)
    text = notations.without_brackets(text)
    _refuse_too_many(text)
    lines, labels = notations.without_markdown(notations.with_pairs_joined(text).split("\n"), labels)
    delimiter = _cells.delimiter_of(lines)
    return from_rows(_cells.split(lines, delimiter), delimiter, labels, decimal)


def _refuse_too_many(text: str) -> None:
    """A first count, less what a title and labels could take, refuses a huge table before it is split."""
    end = text.rstrip()
    last = end[end.rfind("\n") + 1 :]
    cells = next((row.cells for row in _cells.split([last], _cells.delimiter_of([last]))), [])
    if (text.count("\n") + 1) * len(cells) > limits.MOST_PAYOFFS:
        rows = sum(1 for _ in re.finditer(r"^[^\d\n]*\d", text, re.MULTILINE))
        is_index = cells[0].isdecimal() and abs(int(cells[0][:12]) - rows) <= 10
        check_size(max(rows - 10, 0), sum(map(_cells.is_number, cells[is_index:])))


def _sheet(path: Path, decimal: str) -> list[Row]:
    """The first sheet of an .xlsx file that holds anything. A formula counts by the value that was saved with it."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is a spreadsheet or an archive, but no .xlsx file; save the matrix as CSV or .xlsx")
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MOST_BYTES // 2**20} MiB; save it as .npy")
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            'reading it needs openpyxl; install it with: pip install ".[xlsx]", or save it as CSV'
        ) from None

    def text(value: object, written: object) -> str:
        if value is None:
            return "" if written is None else "#UNCALCULATED!"
        return repr(value).replace(".", decimal) if isinstance(value, float) else str(value).strip()

    sheets = {}
    try:
        with path.open("rb") as one, path.open("rb") as other:
            books = (openpyxl.load_workbook(f, read_only=True, data_only=f is one) for f in (one, other))
            for pair in zip(*(book.worksheets for book in books)):
                for sheet in pair:
                    sheet.reset_dimensions()  # some programs save wrong ones
                both = enumerate(zip(*(sheet.iter_rows(values_only=True) for sheet in pair)), 1)
                if rows := [row for line, cells in both if any((row := Row(line, list(map(text, *cells)))).cells)]:
                    sheets[pair[0].title] = rows
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, TypeError) as error:
        raise InputError(f"the workbook is damaged ({error}); save it again") from None
    if len(sheets) > 1:
        warnings.warn(
            f"only the sheet {next(iter(sheets))!r} is read, of {len(sheets)} that hold something", stacklevel=2
        )
    return next(iter(sheets.values()), [])
