"""Labels: from folders and StyleGAN's dataset.json, and from any labels to numbered classes."""

import json
import posixpath
import unicodedata
from collections.abc import Sequence

import numpy as np

from fogda_torch.data._listing import Label, Notes, is_split

STYLEGAN_FILE = "dataset.json"


def from_folders(names: Sequence[str]) -> list[Label]:
    """An image's folder, without what all share. train/cats and test/cats are one class."""
    folders = {posixpath.dirname(name) for name in names}
    parts = {folder: [part for part in folder.split("/") if part not in ("", ".")] for folder in folders}
    shared = len(posixpath.commonprefix(list(parts.values())))
    found = {f: "/".join(p for i, p in enumerate(ps[shared:]) if i or not is_split(p)) for f, ps in parts.items()}
    return [found[posixpath.dirname(name)] or None for name in names]


def from_stylegan(file: str, content: bytes, names: Sequence[str], notes: Notes) -> list[Label] | None:
    """The labels in a dataset.json, or `None` if it is some other tool's file."""
    try:
        table = json.loads(content)
    except ValueError as error:
        notes.warnings.append(f"{file} is not valid JSON ({error}), so its labels are not used")
        return [None] * len(names)
    if not isinstance(table, dict) or "labels" not in table:
        return None
    try:
        folder = posixpath.dirname(file)
        labels = {_normal(posixpath.join(folder, name.replace("\\", "/"))): y for name, y in table["labels"] or []}
    except (TypeError, ValueError, AttributeError):
        return None
    if any(isinstance(label, list) for label in labels.values()):
        notes.warnings.append(f"the labels in {file} are vectors, not classes, and are not used")
        return [None] * len(names)
    return [labels.get(_normal(name)) for name in names]


def numbered(
    labels: Sequence[Label] | np.ndarray | None, names: Sequence[str], notes: Notes
) -> tuple[np.ndarray | None, list[str]]:
    """Each image's class, counted from 0, and the classes' names. Numbers are in the order of their values."""
    values = [] if labels is None else labels.tolist() if isinstance(labels, np.ndarray) else labels
    plain = {value: _plain(value) for value in set(values)}
    missing = sum(plain[value] is None for value in values)
    classes = sorted({label for label in plain.values() if label is not None}, key=lambda y: (isinstance(y, str), y))
    if len(classes) < 2:
        return None, []
    if missing:
        notes.warnings.append(f"{missing:,} of {len(values):,} images have no label, so no labels are used")
        return None, []
    place = {label: index for index, label in enumerate(classes)}
    titles = [names[y] if isinstance(y, int) and 0 <= y < len(names) else str(y) for y in classes]
    return np.fromiter((place[plain[value]] for value in values), np.int64, len(values)), titles  # type: ignore[index]


def _plain(label: object) -> Label:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        return int(label) if label.isascii() and label.isdigit() else unicodedata.normalize("NFC", label)
    # A fraction is a measurement, not a class.
    return int(label) if isinstance(label, int | float) and label % 1 == 0 else None


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(name))
