"""Markdown in which users' text stays text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

MISSING = "–"  # in a cell without a value
# An underscore inside a word is no markup, and stays readable.
_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")


class Table(NamedTuple):
    header: Sequence[object]
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        return markdown_table(self.header, self.rows)


def markdown_table(header: Sequence[object], rows: Sequence[Sequence[object]]) -> str:
    rule = ["---"] * len(header)
    lines = []
    for row in (header, rule, *rows):
        cells = " | ".join(escaped(cell) for cell in row)
        lines.append(f"| {cells} |")
    return "\n".join(lines)


def rounded(value: float, digits: int = 4, signed: bool = False) -> str:
    """The value to so many significant digits, as 120 and not as 1.2e+02."""
    value = float(f"{value:.{digits}g}")
    return f"{value:+g}" if signed else f"{value:g}"


def escaped(value: object) -> str:
    """Text that Markdown shows as it is."""
    text = "".join(character if character.isprintable() else " " for character in str(value))
    text = _MARKUP.sub(r"\\\g<0>", text)
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
