"""From an .xlsx file to rows of cells."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.installation import how_to_add
from fogda_torch.games._files.limits import MAX_BYTES, MAX_MEBIBYTES
from fogda_torch.games._files.rows import Row

Sheet = Any  # openpyxl's, which has no types


def first_sheet(path: Path, decimal: str) -> list[Row]:
    """The rows of the first sheet that holds anything, with its numbers written with this decimal mark."""
    _check_archive(path)
    sheets = _filled_sheets(path, decimal)
    if not sheets:
        return []
    title = next(iter(sheets))
    if len(sheets) > 1:
        warnings.warn(
            f"only the sheet {title!r} is read, of {len(sheets)} that hold something", FogdaWarning, stacklevel=2
        )
    return sheets[title]


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "this is a spreadsheet or an archive, but not an .xlsx file; save the matrix as CSV or .xlsx"
            )
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_MEBIBYTES} MiB; save it as .npy")


def _filled_sheets(path: Path, decimal: str) -> dict[str, list[Row]]:
    """The rows of each sheet that has any, by its title."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"reading it needs openpyxl, unless you save it as CSV; {how_to_add('xlsx')}") from None

    # openpyxl shows either the formulas or the values that were saved with them, so the file is opened twice.
    sheets = {}
    try:
        with path.open("rb") as file, path.open("rb") as same_file:
            with_values = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with_formulas = openpyxl.load_workbook(same_file, read_only=True, data_only=False)
            for values, formulas in zip(with_values.worksheets, with_formulas.worksheets):
                rows = _rows(values, formulas, decimal)
                if rows:
                    sheets[values.title] = rows
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, TypeError) as error:
        raise InputError(f"the workbook is damaged ({error}); save it again") from None
    return sheets


def _rows(values: Sheet, formulas: Sheet, decimal: str) -> list[Row]:
    """The rows that hold anything, from the two views of one sheet."""
    # Some programs save wrong dimensions.
    values.reset_dimensions()
    formulas.reset_dimensions()
    both = zip(values.iter_rows(values_only=True), formulas.iter_rows(values_only=True))
    rows = []
    for line, (row_values, row_formulas) in enumerate(both, 1):
        cells = [_text(value, formula, decimal) for value, formula in zip(row_values, row_formulas)]
        if any(cells):
            rows.append(Row(line, cells))
    return rows


def _text(value: object, formula: object, decimal: str) -> str:
    """A cell as a text file would have it. A formula that was saved without its value must not pass for a gap."""
    if value is None:
        return "" if formula is None else "#UNCALCULATED!"
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return str(value).strip()
