"""From the bytes of a text table to rows of cells, and from a cell to a number."""

import codecs
import csv
import math
import re
import unicodedata
import warnings
from typing import NamedTuple

from fogda_torch._common.checks import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
PAIR = "\uffff"  # joins the two payoffs of a cell; no text holds this character
_DELIMITERS = "\t;|, "
_PLAIN = re.compile(r"[0-9eE+\-.]*")
_SIGNS = str.maketrans({"−": "-", "–": "-", "⁄": "/", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_MAYBE_PAIR = re.compile(rf"[+\-−]?[\d./]+\s*[,{PAIR}]\s*[+\-−]?[\d./]+")
_FAILED = re.compile(
    r"[+-]?(nan|inf|infinity|∞)|n/?a|null|#[A-Z/0]+[!?]|#N/A|[-+.,/?\d]+|\d{4}-\d\d-\d\d.*", re.IGNORECASE
)


def _syntax(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_SYNTAX = {".": _syntax(".", ","), ",": _syntax(",", ".")}


class Row(NamedTuple):
    line: int
    cells: list[str]


def decoded(content: bytes, encoding: str | None) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a spreadsheet or an archive; save the matrix as CSV, .xlsx or .npy")
    encoding = encoding or next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    if encoding is None and (head := content[:2000]).count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"cannot read it as {encoding} ({error}); set --encoding") from None
        warnings.warn("the file is not UTF-8; its labels are read as Windows-1252 (see --encoding)", stacklevel=2)
        text = content.decode("cp1252", "replace")
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError("this is not a text file; save the matrix as CSV or .npy")
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\r\n", "\n").replace("\r", "\n")


def delimiter_of(lines: list[str]) -> str:
    """The one that Excel's `sep=` line names, or else the one that makes most of the last lines numbers."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
        return declared[1]
    sample = [line[:2000] for line in lines if line.strip() and not _is_comment(line)][-20:]

    def share_of_numbers(delimiter: str) -> float:
        try:
            rows = [row.cells for row in split(sample, delimiter)]
        except InputError:
            return -1
        if delimiter != " " and not any(len(cells) > 1 for cells in rows[-2:]):
            return -1
        cells = [cell for cells in rows for cell in cells if cell]
        return sum(is_number(cell) or bool(_MAYBE_PAIR.fullmatch(cell)) for cell in cells) / max(len(cells), 1)

    # Spaces also separate the words of labels, so they have to do clearly better than a real delimiter.
    return max(_DELIMITERS, key=lambda delimiter: share_of_numbers(delimiter) - (delimiter == " ") / 2)


def split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows that hold anything, each with its line number."""
    cleaned = ("" if _is_comment(line) else " ".join(line.split()) if delimiter == " " else line for line in lines)
    reader = csv.reader((line + "\n" for line in cleaned), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; look for a quote that is not closed") from None
    return [row for row in rows if any(row.cells)]


def _is_comment(line: str) -> bool:
    return re.match(r"\s*(#+( |$)|```)", line) is not None


def to_number(cell: str, decimal: str) -> float | None:
    """A finite decimal, fraction or percentage, perhaps with a currency's sign; None for anything else."""
    if "$" in cell or not cell.isascii():
        bare = "".join(character for character in cell if unicodedata.category(character) != "Sc")
        cell = re.sub(r"^([+\-−(]?)\s+", r"\1", bare.strip()) if len(bare) == len(cell) - 1 else cell
    # Accountants write a negative number as (1.5) or 1.5-.
    if cell.endswith((")", "-", "−")) and (
        negative := re.fullmatch(r"\(\s*([\d.,][^()]*?)\s*\)|([\d.,].*?)\s*[-−]", cell)
    ):
        cell = f"-{negative[1] or negative[2]}"
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell) if len(cell.lstrip("+-−")) == 1 else cell
        cell = cell.translate(_SIGNS).translate(_FULL_WIDTH)
    parts = [part.strip() for part in (f"{cell[:-1]}/100" if cell.endswith("%") else cell).split("/")]
    if len(parts) > 2 or not all(_SYNTAX[decimal].fullmatch(part) for part in parts):
        return None
    grouping = str.maketrans({" ": "", "'": "", ",": "", ".": "", decimal: "."})
    top, bottom = ([float(part.translate(grouping)) for part in parts] + [1.0])[:2]
    return top / bottom if bottom and math.isfinite(top / bottom) else None


def to_numbers(cells: list[str], decimal: str) -> list[float | None]:
    """`to_number` for a whole row, many times faster where the numbers are plain."""
    if decimal == "." and _PLAIN.fullmatch("".join(cells)):
        try:
            values = list(map(float, cells))
            if math.isfinite(sum(values)):
                return list(values)
        except ValueError:
            pass
    return [to_number(cell, decimal) for cell in cells]


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_label(cell: str) -> bool:
    """Text, as opposed to a number, a gap, or a number that went wrong such as NaN or 1/0."""
    return bool(cell) and PAIR not in cell and not is_number(cell) and not _FAILED.fullmatch(cell)


def decimal_mark(rows: list[Row], delimiter: str) -> str:
    """The mark that the numbers show. Where all could be read both ways, such as 1,234, the usual one."""
    if delimiter != ";" and not any("," in "".join(row.cells) for row in rows):
        return "."
    doubtful = []
    for row in rows:
        for cell in row.cells:
            if "." in cell or "," in cell:
                point, comma = to_number(cell, "."), to_number(cell, ",")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                if point != comma:
                    doubtful.append((row.line, cell))
    for line, cell in doubtful:
        if not (delimiter == ";" and "," in cell):
            raise InputError(f"line {line}: {cell!r} may hold decimals or thousands; set --decimal point or comma")
    return "," if doubtful else "."
