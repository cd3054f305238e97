"""The images among the members of folders and archives, with their order and their labels."""

import json
import posixpath
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from fogda_torch.data import _labels
from fogda_torch.data._containers import Container
from fogda_torch.data._listing import Content, Encoded, Label, Notes, is_image
from fogda_torch.data._paths import is_clutter, is_hidden

_SIDECARS = (".cls", ".cls.txt", ".label", ".json")
_JSON_KEYS = ("label", "cls", "class", "class_id")


class _Member(NamedTuple):
    shard: str
    number: int  # in its container
    name: str


def images_in(shards: Mapping[str, Container], notes: Notes, decoder: int) -> Encoded | None:
    """In the order of their names; a WebDataset, whose keys say nothing, in its stored order."""
    everything = (_Member(s, i, unicodedata.normalize("NFC", n)) for s in shards for i, n in enumerate(shards[s].names))
    images: list[_Member] = []
    others: list[_Member] = []
    hidden = []
    for member in everything:
        if not is_hidden(member.name):
            (images if is_image(member.name) else others).append(member)
        elif is_image(member.name) and not is_clutter(member.name):
            hidden.append(member.name)
    notes.leave("hidden images", hidden, "Rename them to use them.")
    if decoder == 1:
        images = list({member.name: member for member in images}.values())

    def contents(members: list[_Member]) -> Iterator[tuple[int, Content]]:
        places: dict[str, list[int]] = {}
        for place, member in enumerate(members):
            places.setdefault(member.shard, []).append(place)
        for shard, mine in places.items():
            yield from ((mine[i], content) for i, content in shards[shard].read([members[p].number for p in mine]))

    keys = {_key(member) for member in images} if others else set()
    beside = [member for member in others if member.name.endswith(_SIDECARS) and _key(member) in keys]
    written = {_key(beside[i]): y for i, c in contents(beside) if (y := _sidecar(beside[i].name, c)) is not None}
    repeated = len({member.name for member in images}) < len(images)
    if not written or decoder == 1:
        order = {shard: place * repeated for place, shard in enumerate(shards)}
        images.sort(key=lambda member: (order[member.shard], member.name))
    names = [member.name for member in images]

    labels = [written.get(_key(member)) for member in images] if written else None
    used = set(beside) if written else set()
    tables = [member for member in others if posixpath.basename(member.name) == _labels.STYLEGAN_FILE]
    for place, content in contents(tables):
        if found := _labels.from_stylegan(tables[place].name, _bytes(content), names, notes):
            labels = [old if new is None else new for old, new in zip(labels or found, found)]
            used.add(tables[place])
    notes.passed_over(member.name for member in others if member not in used)
    if not images:
        return None
    notes.mixed_splits(names, are_in_archives="" not in shards)
    labels = labels or _labels.from_folders(names)
    if not any(label is not None for label in labels) and len({re.sub(r"\d", "", shard) for shard in shards}) > 1:
        labels = [posixpath.basename(member.shard).partition(".")[0] for member in images]  # cats.tar, dogs.tar
    shown = [f"{member.shard}/{member.name}" for member in images] if len(shards) > 1 else names
    return Encoded(shown, labels, lambda: contents(images))


def _key(member: _Member) -> tuple[str, str]:
    """What the files of one WebDataset sample share."""
    folder, name = posixpath.split(member.name)
    return member.shard, f"{folder}/{name.removesuffix('.txt').rpartition('.')[0]}"


def _sidecar(name: str, content: Content) -> Label:
    try:
        if not name.endswith(".json"):
            text = _bytes(content).decode("utf-8-sig").strip()
            return None if text == "-1" else text or None
        fields = json.loads(_bytes(content))
        return next((fields[key] for key in _JSON_KEYS if key in fields and isinstance(fields[key], int | str)), None)
    except (ValueError, TypeError):
        return None


def _bytes(content: Content) -> bytes:
    return content() if callable(content) else content
