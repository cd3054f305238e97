"""Markdown in which users' text stays text."""

import re
from collections.abc import Sequence
from typing import Any


def markdown_table(header: Sequence[Any], body: Sequence[Sequence[Any]]) -> str:
    lines = [" | ".join(map(escaped, row)) for row in (header, ["---"] * len(header), *body)]
    return "\n".join(f"| {line} |" for line in lines)


def escaped(value: Any) -> str:
    """Text that Markdown shows as it is. An underscore inside a word is no markup, and stays readable."""
    text = "".join(character if character.isprintable() else " " for character in str(value))
    text = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
