"""Labels from the places where people keep them, and from any labels to numbered classes."""

import json
import posixpath
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fogda_torch.data._listing import Content, Label, bytes_of
from fogda_torch.data._notes import Notes
from fogda_torch.data._splits import is_split

STYLEGAN_FILE = "dataset.json"
SIDECAR_SUFFIXES = (".cls", ".cls.txt", ".label", ".json")
_SIDECAR_KEYS = ("label", "cls", "class", "class_id")  # in a .json sidecar, the best first
_NO_LABEL = "-1"  # as a sidecar marks an image without one


class Classes(NamedTuple):
    labels: np.ndarray | None  # each image's class, counted from 0; `None` if the set has no classes
    names: list[str]


def from_folders(images: Sequence[str]) -> list[Label]:
    """Each image's folder, without the start that all share. train/cats and test/cats are one class."""
    folders = {posixpath.dirname(image) for image in images}
    parts_of = {folder: _parts(folder) for folder in folders}
    shared = len(posixpath.commonprefix(list(parts_of.values())))

    label_of: dict[str, Label] = {}
    for folder, parts in parts_of.items():
        own_parts = parts[shared:]
        if own_parts and is_split(own_parts[0]):
            own_parts = own_parts[1:]
        label_of[folder] = "/".join(own_parts) or None
    return [label_of[posixpath.dirname(image)] for image in images]


def from_archive_name(archive: str) -> Label:
    """`pets/cats.tar.gz` gives `cats`."""
    label, _, _ = posixpath.basename(archive).partition(".")
    return label


def from_sidecar(file: str, content: Content) -> Label:
    """The label in a file beside an image, as WebDataset keeps them; `None` if it holds none."""
    try:
        if file.endswith(".json"):
            return _from_json_sidecar(bytes_of(content))
        text = bytes_of(content).decode("utf-8-sig").strip()
    except (ValueError, TypeError):
        return None
    return None if text in ("", _NO_LABEL) else text


def _from_json_sidecar(content: bytes) -> Label:
    fields = json.loads(content)
    for key in _SIDECAR_KEYS:
        if key in fields and isinstance(fields[key], int | str):
            return fields[key]
    return None


def from_stylegan(file: str, content: bytes, images: Sequence[str], notes: Notes) -> list[Label] | None:
    """Each image's label in a dataset.json, or `None` if that is some other tool's file."""
    try:
        table = json.loads(content)
    except ValueError as error:
        notes.warnings.append(f"{file} is not valid JSON ({error}), so its labels are not used")
        return [None] * len(images)
    if not isinstance(table, dict) or "labels" not in table:
        return None

    folder = posixpath.dirname(file)
    label_of = {}
    try:
        for name, label in table["labels"] or []:
            image = posixpath.join(folder, name.replace("\\", "/"))
            label_of[_normal_path(image)] = label
    except (TypeError, ValueError, AttributeError):
        return None

    if any(isinstance(label, list) for label in label_of.values()):
        notes.warnings.append(f"the labels in {file} are vectors, not classes, and are not used")
        return [None] * len(images)
    return [label_of.get(_normal_path(image)) for image in images]


def numbered(labels: Sequence[Label] | np.ndarray | None, class_names: Sequence[str], notes: Notes) -> Classes:
    """Number the classes from 0: first those that are numbers, by their value, and then the words.

    A set has no classes unless there are two or more, and each image has one.

    Args:
        labels: one for each image, as a reader found them.
        class_names: the names of labels that are numbers, if the source has any.
        notes: get a warning if only some images have a label.
    """
    no_classes = Classes(labels=None, names=[])
    if labels is None:
        return no_classes
    values = labels.tolist() if isinstance(labels, np.ndarray) else labels

    class_of = {value: _normal_label(value) for value in set(values)}
    distinct = {label for label in class_of.values() if label is not None}
    classes = sorted(distinct, key=lambda label: (isinstance(label, str), label))
    if len(classes) < 2:
        return no_classes
    missing = sum(class_of[value] is None for value in values)
    if missing:
        notes.warnings.append(f"{missing:,} of {len(values):,} images have no label, so no labels are used")
        return no_classes

    number_of: dict[Label, int] = {label: number for number, label in enumerate(classes)}
    numbers = np.array([number_of[class_of[value]] for value in values], np.int64)
    return Classes(numbers, [_name_of(label, class_names) for label in classes])


def _normal_label(label: object) -> Label:
    """One spelling for each class: 7, 7.0, "7" and b"7" all give 7."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        if label.isascii() and label.isdigit():
            return int(label)
        return unicodedata.normalize("NFC", label)
    # A fraction is a measurement, not a class.
    if isinstance(label, int | float) and label % 1 == 0:
        return int(label)
    return None


def _name_of(label: int | str, class_names: Sequence[str]) -> str:
    if isinstance(label, int) and 0 <= label < len(class_names):
        return class_names[label]
    return str(label)


def _parts(folder: str) -> list[str]:
    return [part for part in folder.split("/") if part not in ("", ".")]


def _normal_path(path: str) -> str:
    return unicodedata.normalize("NFC", posixpath.normpath(path))
