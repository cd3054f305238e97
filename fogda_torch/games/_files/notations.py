"""Ways to write a table that are turned into plain lines of cells: nested brackets, Markdown, and pairs of payoffs."""

import re
import warnings

from fogda_torch.games._files.cells import PAIR, is_label, is_number

_NUMBER = r"[+\-−]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?:/\d+)?"
_IN_PARENTHESES = re.compile(rf"\(\s*({_NUMBER})\s*[,;]\s*({_NUMBER})\s*\)")
_RULE = re.compile(r"\s*\|?\s*:?-+:?\s*(\|\s*:?-+:?\s*)*\|?\s*")
_NESTED = re.compile(r"\s*(?:\w+\s*=\s*)?(?:[\w.]+\()?\s*([\[{].*[\]}])\s*(?:,\s*dtype=[\w.]+\s*)?\)?;?\s*", re.DOTALL)


def without_brackets(text: str) -> str:
    """[[3, -1], [-2, 5]] as Python, JSON, NumPy and Mathematica write it, or MATLAB's [3 -1; -2 5]."""
    if not (found := _NESTED.fullmatch(text)) or re.search(r"[A-DF-Za-df-z:\"']", found[1]):
        return text
    inner = found[1][1:-1].translate(str.maketrans("{}", "[]")).strip()
    if inner.startswith("["):
        # A third level stays in the cells, and is named there.
        rows = re.split(r"\]\s*,?\s*\[", inner.rstrip(", \n").removeprefix("[").removesuffix("]"))
    else:
        rows = re.split(r"[;\n]", inner)
    cells = (re.split(r"\s*,\s*|\s+", with_pairs_joined(row).strip().rstrip(",")) for row in rows)
    return "\n".join("\t".join(row) for row in cells)


def with_pairs_joined(text: str) -> str:
    """(3, -3) becomes one cell. Beside plain numbers, (1,5) is an accountant's −1.5 instead."""
    if not _IN_PARENTHESES.search(last := text.rstrip().rpartition("\n")[2]):
        return text
    rest = re.split(r"[\t;|\" ]+|(?<!\d),|,(?!\d)", _IN_PARENTHESES.sub("x", last).strip(" |"))
    return text if any(map(is_number, rest[1:])) else _IN_PARENTHESES.sub(rf"\1{PAIR}\2", text)


def without_markdown(lines: list[str], labels: str | None) -> tuple[list[str], str | None]:
    """The lines without the rule under the header, and which labels that rule shows the table to have."""
    rule = next((i for i, line in enumerate(lines[:200]) if i and "|" in line and _RULE.fullmatch(line)), None)
    if rule is None:
        return lines, labels
    rows = [[cell.strip(" *`\t") for cell in line.strip().removeprefix("|").split("|")] for line in lines]
    header, side = rows[rule - 1], [row[0] for row in rows[rule + 1 :] if len(row) > 1]
    if labels is None and any(header):
        labels = "both" if not header[0] or all(map(is_label, side)) else "columns"
        if header[0] and all(is_number(cell) for cell in header if cell):
            warnings.warn(f"line {rule} is the table's header; if it holds payoffs, set --labels to none", stacklevel=2)
    plain = ["" if i == rule else "\t".join(rows[i]) if "|" in line else line for i, line in enumerate(lines)]
    return plain, labels
