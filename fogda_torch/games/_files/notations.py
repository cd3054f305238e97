"""Ways to write a table that are turned into plain lines of cells: nested brackets, and Markdown."""

import re
import warnings

from fogda_torch._common.checks import FogdaWarning
from fogda_torch.games._files.cells import is_label, is_number
from fogda_torch.games._files.pairs import with_pairs_joined

_ARRAY = re.compile(
    r"""
    \s* (?: \w+ \s* = \s* )?            # A =
    (?: [\w.]+ \( )? \s*                # np.array(
    (?P<brackets> [\[{] .* [\]}] ) \s*
    (?: , \s* dtype=[\w.]+ \s* )?
    \)? ;? \s*
    """,
    re.DOTALL | re.VERBOSE,
)
_SIGN_OF_TEXT = re.compile(r"[A-DF-Za-df-z:\"']")  # a colon, a quote, or any letter but an exponent's
_BETWEEN_LISTS = re.compile(r"\]\s*,?\s*\[")
_BETWEEN_ENTRIES = re.compile(r"\s*,\s*|\s+")

_MARKDOWN_RULE = re.compile(r"\s*\|?\s*:?-+:?\s*(\|\s*:?-+:?\s*)*\|?\s*")  # |---|:-:|
_MARKDOWN_PADDING = " *`\t"  # around a cell's text: blanks, and the marks of bold and of code
_LINES_BEFORE_RULE = 200  # at most


def without_brackets(text: str) -> str:
    """Turn an array of numbers into lines with tabs. Any other text stays as it is.

    The array is `[[3, -1], [-2, 5]]` as Python, JSON, NumPy and Mathematica write it, or MATLAB's `[3 -1; -2 5]`.
    """
    array = _ARRAY.fullmatch(text)
    if array is None or _SIGN_OF_TEXT.search(array["brackets"]):
        return text
    inside = array["brackets"][1:-1].replace("{", "[").replace("}", "]").strip()
    if inside.startswith("["):
        # A third level of brackets stays in the cells, and is refused there.
        lists = inside.rstrip(", \n").removeprefix("[").removesuffix("]")
        rows = _BETWEEN_LISTS.split(lists)
    else:
        rows = re.split(r"[;\n]", inside)

    lines = []
    for row in rows:
        entries = with_pairs_joined(row).strip().rstrip(",")
        lines.append(_BETWEEN_ENTRIES.sub("\t", entries))
    return "\n".join(lines)


def find_markdown_rule(lines: list[str]) -> int | None:
    """The position of the line of dashes under a Markdown table's header, if there is such a table."""
    for position, line in enumerate(lines[:_LINES_BEFORE_RULE]):
        if position > 0 and "|" in line and _MARKDOWN_RULE.fullmatch(line):
            return position
    return None


def markdown_labels(lines: list[str], rule: int) -> str | None:
    """The value of --labels that a Markdown table shows, or `None` if its header is empty."""
    header = _markdown_cells(lines[rule - 1])
    if not any(header):
        return None
    if not header[0]:
        return "both"
    if all(is_number(cell) for cell in header if cell):
        warnings.warn(
            f"line {rule} is the table's header; if it holds payoffs, set --labels to none", FogdaWarning, stacklevel=2
        )

    body = map(_markdown_cells, lines[rule + 1 :])
    has_row_labels = all(is_label(cells[0]) for cells in body if len(cells) > 1)
    return "both" if has_row_labels else "columns"


def without_markdown(lines: list[str], rule: int) -> list[str]:
    """The lines with tabs in place of bars. The rule becomes an empty line, so that the others keep their numbers."""
    plain = []
    for position, line in enumerate(lines):
        if position == rule:
            plain.append("")
        elif "|" in line:
            plain.append("\t".join(_markdown_cells(line)))
        else:
            plain.append(line)
    return plain


def _markdown_cells(line: str) -> list[str]:
    cells = line.strip().removeprefix("|").split("|")
    return [cell.strip(_MARKDOWN_PADDING) for cell in cells]
