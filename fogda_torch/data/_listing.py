"""What a reader hands to the decoder: the images' names and labels, and the way to their content."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import numpy as np

Label = int | str | None
Content = bytes | Callable[[], bytes]  # an image file's bytes; a function is called in a worker thread

IMAGE_SUFFIXES = ".jpg .jpeg .jpe .jfif .png .bmp .gif .tif .tiff .webp .ppm .pgm .pbm .avif .jp2".split()  # noqa: SIM905
_TEXT_SUFFIXES = ".txt .md .json .jsonl .csv .tsv .xml .yaml .yml .html .py .log .ini .db .cls .rst".split()  # noqa: SIM905
_HELD_OUT = {"test", "t10k", "val", "valid", "validation", "dev"}


@dataclass
class Notes:
    """What the user has to be told about a set."""

    left_out: list[str] = field(default_factory=list)  # for the run's opening lines
    warnings: list[str] = field(default_factory=list)
    splits: str = ""  # which are used together, and the way to choose

    def mixed_splits(self, names: Iterable[str], are_in_archives: bool) -> None:
        """Note it if images lie in folders such as test/ beside others. All of them are used."""
        counts: Counter[str] = Counter()
        pattern = ""
        for name in names:
            folders = name.split("/")[:-1]
            depth = next((depth for depth, folder in enumerate(folders) if is_split(folder)), None)
            counts["other folders" if depth is None else f"{folders[depth]}/"] += 1
            if depth is not None and (not pattern or folders[depth].lower() not in _HELD_OUT):
                pattern = "*/" * depth + folders[depth]
        if len(counts) > 1 and any(split.lower().removesuffix("/") in _HELD_OUT for split in counts):
            found = listed([f"{split} ({count:,})" for split, count in counts.most_common()])
            how = "unpack the archive, and " if are_in_archives else ""
            self.splits = f"{found} are all trained on and scored against; to use one, {how}add /{pattern} to data.path"

    def passed_over(self, names: Iterable[str]) -> None:
        """Count files by kind. Any kind that may hold images is worth a warning."""
        counts: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for name in names:
            path = PurePosixPath(name)
            kind = ".txt" if path.name.upper() in ("README", "LICENSE") else path.suffix.lower() or "no suffix"
            counts[kind] += 1
            examples.setdefault(kind, name)
        self.left_out += [f"{count:,} {kind}" for kind, count in counts.most_common(10)]
        doubtful = [
            f"{n:,} {kind} ({examples[kind]!r})" for kind, n in counts.most_common() if kind not in _TEXT_SUFFIXES
        ]
        if doubtful:
            self.warnings.append(
                f"files that may hold images are left out: {listed(doubtful)}. Unpack or convert them, or name "
                "them in data.path."
            )

    def leave(self, what: str, names: Sequence[str], fix: str) -> None:
        if names:
            self.left_out.append(f"{len(names):,} {what}")
            self.warnings.append(f"{len(names):,} {what} are left out: {listed([*map(repr, names[:4])], 3)}. {fix}")


@dataclass
class Encoded:
    """Image files. `contents` gives each with its place in `names`, in the order that is quickest to read."""

    names: Sequence[str]
    labels: Sequence[Label]
    contents: Callable[[], Iterator[tuple[int, Content]]]
    class_names: Sequence[str] = ()  # of labels that are numbers


@dataclass
class Stack:
    """Images of one shape and dtype. `chunks` gives them in order, a few at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    labels: np.ndarray | None
    chunks: Callable[[], Iterator[np.ndarray]]
    class_names: Sequence[str] = ()


Listing = Encoded | Stack


def is_image(name: str) -> bool:
    return "." + name.rpartition(".")[2].lower() in IMAGE_SUFFIXES


def is_split(word: str) -> bool:
    return word.lower() in ("train", "training", *_HELD_OUT)


def training_part(names: list[str], notes: Notes) -> list[str]:
    """Of shards that are named by split, those that are not held out."""
    words = {name: set(re.split(r"[^a-z0-9]+", name.lower())) for name in names}
    held_out = [name for name in names if words[name] & _HELD_OUT and "train" not in words[name]]
    if len(held_out) == len(names):
        return names
    notes.leave("files of test or validation splits", held_out, "To train on one, name it in data.path.")
    return [name for name in names if name not in held_out]


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Shard 10 follows shard 9."""
    return sorted(names, key=lambda name: [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", name))])


def listed(items: Sequence[str], most: int = 10) -> str:
    return ", ".join(items[:most]) + (", and more" if len(items) > most else "")
