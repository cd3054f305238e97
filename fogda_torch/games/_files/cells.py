"""What one cell of a table holds: a number, a pair of payoffs, or a label."""

import math
import re
import unicodedata

PAIR_JOINER = "\uffff"  # stands between the two payoffs of a cell; no text holds this character

_PLAIN_CHARACTERS = re.compile(r"[0-9eE+\-.]*")
# Signs and spaces as word processors write them, and the full-width forms of East Asian text.
_TYPOGRAPHIC_TO_ASCII = str.maketrans(
    {"−": "-", "–": "-", "⁄": "/", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_FULL_WIDTH_OFFSET = ord("！") - ord("!")
_FULL_WIDTH_TO_ASCII = {code + _FULL_WIDTH_OFFSET: code for code in range(ord("!"), ord("~") + 1)}
_ACCOUNTANTS_NEGATIVE = re.compile(
    r"""
      \( \s* (?P<in_parentheses> [\d.,] [^()]*? ) \s* \)    # (1.5)
    | (?P<before_minus> [\d.,] .*? ) \s* [-−]               # 1.5-
    """,
    re.VERBOSE,
)
_FAILED_NUMBER = re.compile(
    r"""
      [+-]? (nan | inf | infinity | ∞)
    | n/?a | null
    | \#[A-Z/0]+[!?] | \#N/A    # a spreadsheet's errors, such as #DIV/0!
    | [-+.,/?\d]+               # 1/0, 1.2.3, a dash or a question mark
    | \d{4}-\d\d-\d\d .*        # the date that a spreadsheet has made of a fraction
    """,
    re.IGNORECASE | re.VERBOSE,
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """A number with this decimal mark. Its thousands may be set off by the other mark, an apostrophe or a space."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+"
    with_whole_part = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?"
    without_whole_part = rf"[{decimal}]\d+"
    exponent = r"[eE][+-]?\d+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{without_whole_part})(?:{exponent})?")


# For each decimal mark: what a number looks like, and how it becomes one that `float` reads.
_NUMBER = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a finite decimal, fraction or percentage, perhaps with a currency's sign; `None` for all else."""
    if "$" in cell or not cell.isascii():
        cell = _without_currency(cell)
    if cell.endswith((")", "-", "−")):
        cell = _with_minus_in_front(cell)
    if not cell.isascii():
        cell = _in_ascii(cell)
    if cell.endswith("%"):
        cell = cell.removesuffix("%") + "/100"

    numerator, slash, denominator = cell.partition("/")
    value = _decimal_value(numerator, decimal)
    if value is None:
        return None
    if slash:
        divisor = _decimal_value(denominator, decimal)
        if not divisor:
            return None
        value /= divisor
    return value if math.isfinite(value) else None


def to_numbers(cells: list[str], decimal: str) -> list[float | None]:
    """`to_number` for a whole row, many times faster where the numbers are plain."""
    if decimal == "." and _PLAIN_CHARACTERS.fullmatch("".join(cells)):
        try:
            values = list(map(float, cells))
            if math.isfinite(sum(values)):
                return list(values)
        except ValueError:
            pass  # the slow way finds the cell
    return [to_number(cell, decimal) for cell in cells]


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_label(cell: str) -> bool:
    """Whether the cell is text, as opposed to a payoff, a gap, or a number that went wrong such as NaN or 1/0."""
    if not cell or PAIR_JOINER in cell:
        return False
    return not is_number(cell) and not _FAILED_NUMBER.fullmatch(cell)


def begins_as_number(cell: str) -> bool:
    """Whether a digit comes before any letter, as in 2x or $5k. Such a label may be a payoff that went wrong."""
    return re.match(r"\W*\d", cell) is not None


def _decimal_value(text: str, decimal: str) -> float | None:
    text = text.strip()
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def _without_currency(cell: str) -> str:
    """The cell without its currency's sign, if it has just one."""
    bare = "".join(character for character in cell if unicodedata.category(character) != "Sc")
    if len(bare) != len(cell) - 1:
        return cell
    # The sign may have left a gap, as in "-€ 5".
    return re.sub(r"^([+\-−(]?)\s+", r"\1", bare.strip())


def _with_minus_in_front(cell: str) -> str:
    negative = _ACCOUNTANTS_NEGATIVE.fullmatch(cell)
    if negative is None:
        return cell
    return "-" + (negative["in_parentheses"] or negative["before_minus"])


def _in_ascii(cell: str) -> str:
    # This spells out ¼, but only where it stands alone: 1¼ would become 11/4, and 10² would become 102.
    if len(cell.lstrip("+-−")) == 1:
        cell = unicodedata.normalize("NFKC", cell)
    return cell.translate(_TYPOGRAPHIC_TO_ASCII).translate(_FULL_WIDTH_TO_ASCII)
