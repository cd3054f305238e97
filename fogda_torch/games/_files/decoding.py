"""From the bytes of a file to its text."""

import codecs
import warnings

from fogda_torch._common.checks import FogdaWarning, InputError

ZIP_SIGNATURE = b"PK\x03\x04"  # the first bytes of an .xlsx file too
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_SAMPLED_BYTES = 2000
_PADDING = "\0\x1a"  # zeros, and the character with which DOS ends a file
_INVISIBLE = "\ufeff\u200b"  # a byte-order mark, and a zero-width space


def decoded(content: bytes, encoding: str | None) -> str:
    """The text, with plain line ends and no invisible characters. Without an `encoding`, the bytes must show it."""
    if content.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE)):
        raise InputError("this is a spreadsheet or an archive; save the matrix as CSV, .xlsx or .npy")
    encoding = encoding or _evident_encoding(content)
    text = _decoded_as(content, encoding) if encoding else _decoded_by_trial(content)

    text = text.rstrip(_PADDING)
    if "\0" in text:
        raise InputError("this is not a text file; save the matrix as CSV or .npy")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the many zeros of UTF-16."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    head = content[:_SAMPLED_BYTES]
    if head.count(0) <= len(head) / 5:
        return None
    # Of a digit's two bytes, the high one is zero.
    is_high_byte_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if is_high_byte_second else "utf-16-be"


def _decoded_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot read it as {encoding} ({error}); set --encoding") from None


def _decoded_by_trial(content: bytes) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeError:
        warnings.warn(
            "the file is not UTF-8; its labels are read as Windows-1252 (see --encoding)", FogdaWarning, stacklevel=2
        )
        return content.decode("cp1252", "replace")
