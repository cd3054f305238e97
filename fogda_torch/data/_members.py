"""The images among the members of folders and archives, with their order and their labels."""

import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from fogda_torch.data import _labels
from fogda_torch.data._containers import Container
from fogda_torch.data._listing import Content, FileListing, Label, bytes_of, is_image
from fogda_torch.data._notes import Notes
from fogda_torch.data._paths import is_clutter, is_hidden
from fogda_torch.data._splits import find_mixed_splits

# The containers of one set, by the names of their files.
Shards = Mapping[str, Container]
# The name of the shard that is a folder on the disk.
LOOSE_FILES = ""


class _Member(NamedTuple):
    shard: str
    number: int  # in its shard
    name: str


class _Sample(NamedTuple):
    """What an image shares with its sidecars, the files beside it that describe it, as `7.cls` does `7.png`."""

    shard: str
    stem: str


def images_in(shards: Shards, notes: Notes, legacy: bool) -> FileListing | None:
    """The images in the shards, or `None` if there are none.

    They are in the order of their names. Only a WebDataset, whose names say nothing, keeps its stored order.
    A label comes from the first of these that there is: StyleGAN's dataset.json, a sidecar, the image's folder,
    and the name of its archive.
    """
    images, others = _images_and_others(shards, notes)
    if legacy:
        images = _last_of_each_name(images)

    sidecars = _sidecars_among(others, images)
    sidecar_labels = _read_sidecars(shards, sidecars)
    is_webdataset = bool(sidecar_labels)
    if legacy or not is_webdataset:
        _sort_by_name(images, shards)
    names = [image.name for image in images]

    labels: list[Label] = []
    label_files = set()
    if is_webdataset:
        labels = [sidecar_labels.get(_sample_of(image)) for image in images]
        label_files.update(sidecars)
    for table, table_labels in _read_stylegan_tables(shards, others, names, notes):
        labels = _overridden(labels, table_labels)
        label_files.add(table)
    notes.leave_out_files(member.name for member in others if member not in label_files)
    if not images:
        return None

    notes.mixed_splits = find_mixed_splits(names, in_archive=LOOSE_FILES not in shards)
    if not labels:
        labels = _labels.from_folders(names)
    if all(label is None for label in labels) and _are_named_by_class(shards):
        labels = [_labels.from_archive_name(image.shard) for image in images]
    if len(shards) > 1:
        names = [f"{image.shard}/{image.name}" for image in images]
    return FileListing(names, labels, lambda: _contents(shards, images))


def _images_and_others(shards: Shards, notes: Notes) -> tuple[list[_Member], list[_Member]]:
    """The members that are not hidden, in their stored order: the images, and all other files."""
    images = []
    others = []
    hidden_images = []
    for shard, container in shards.items():
        for number, stored_name in enumerate(container.names):
            # Systems differ in their Unicode normalization of accents.
            name = unicodedata.normalize("NFC", stored_name)
            if is_hidden(name):
                if is_image(name) and not is_clutter(name):
                    hidden_images.append(name)
            elif is_image(name):
                images.append(_Member(shard, number, name))
            else:
                others.append(_Member(shard, number, name))
    notes.leave_out("hidden images", hidden_images, "Rename them to use them.")
    return images, others


def _last_of_each_name(images: list[_Member]) -> list[_Member]:
    by_name = {image.name: image for image in images}
    return list(by_name.values())


def _sort_by_name(images: list[_Member], shards: Shards) -> None:
    """Where names repeat, each shard counts its own images, so they are sorted shard by shard."""
    names_are_unique = len({image.name for image in images}) == len(images)
    if names_are_unique:
        images.sort(key=lambda image: image.name)
    else:
        shard_order = {shard: index for index, shard in enumerate(shards)}
        images.sort(key=lambda image: (shard_order[image.shard], image.name))


def _contents(shards: Shards, members: list[_Member]) -> Iterator[tuple[int, Content]]:
    """The content of each member, with its index in `members`. One shard is read after the other."""
    indices_by_shard = defaultdict(list)
    for index, member in enumerate(members):
        indices_by_shard[member.shard].append(index)
    for shard, indices in indices_by_shard.items():
        numbers = [members[index].number for index in indices]
        for position, content in shards[shard].read(numbers):
            yield indices[position], content


def _sample_of(member: _Member) -> _Sample:
    folder, file = posixpath.split(member.name)
    stem, _, _ = file.removesuffix(".txt").rpartition(".")  # 7.cls.txt has the stem of 7.cls
    return _Sample(member.shard, f"{folder}/{stem}")


def _sidecars_among(others: list[_Member], images: list[_Member]) -> list[_Member]:
    candidates = [member for member in others if member.name.endswith(_labels.SIDECAR_SUFFIXES)]
    if not candidates:
        return []
    samples = {_sample_of(image) for image in images}
    return [member for member in candidates if _sample_of(member) in samples]


def _read_sidecars(shards: Shards, sidecars: list[_Member]) -> dict[_Sample, Label]:
    labels: dict[_Sample, Label] = {}
    for index, content in _contents(shards, sidecars):
        sidecar = sidecars[index]
        label = _labels.from_sidecar(sidecar.name, content)
        if label is not None:
            labels[_sample_of(sidecar)] = label
    return labels


def _read_stylegan_tables(
    shards: Shards, others: list[_Member], names: list[str], notes: Notes
) -> Iterator[tuple[_Member, list[Label]]]:
    """Each dataset.json that is StyleGAN's, with the label that it gives to each of the names."""
    tables = [member for member in others if posixpath.basename(member.name) == _labels.STYLEGAN_FILE]
    for index, content in _contents(shards, tables):
        table = tables[index]
        labels = _labels.from_stylegan(table.name, bytes_of(content), names, notes)
        if labels:
            yield table, labels


def _overridden(earlier: list[Label], later: list[Label]) -> list[Label]:
    """The later labels, with the earlier ones in their gaps."""
    if not earlier:
        return later
    return [old if new is None else new for old, new in zip(earlier, later)]


def _are_named_by_class(shards: Shards) -> bool:
    """Whether the shards' names differ in more than their numbers, as cats.tar and dogs.tar do."""
    return len({re.sub(r"\d", "", shard) for shard in shards}) > 1
