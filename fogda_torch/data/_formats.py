"""Choosing the reader for the user's files.

A reader takes the files, the notes to add to, and whether the set is read with `decoder=1`. It returns a
listing, or `None` if the files are not of its kind.
"""

import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from fogda_torch._common.checks import InputError
from fogda_torch.data._arrays import from_idx, from_npy, from_npz
from fogda_torch.data._containers import Container, Folder, Zip, is_zip
from fogda_torch.data._listing import Listing, is_image
from fogda_torch.data._members import LOOSE_FILES, images_in
from fogda_torch.data._notes import Notes
from fogda_torch.data._parquet import from_parquet
from fogda_torch.data._paths import Files
from fogda_torch.data._splits import is_held_out
from fogda_torch.data._tar import Tar, is_tar
from fogda_torch.data._unpacking import starts_with

Reader = Callable[[Files, Notes, bool], Listing | None]

# The names of each kind of file, in lower case.
_ARRAY_NAME = r"\.np[yz]$"
_IDX_NAME = r"idx\d.[a-z]+(\.gz)?$|\.idx(\.gz)?$"
_PARQUET_NAME = r"(?<!metadata)\.parquet$"
_ARCHIVE_NAME = r"\.(zip|tar|tar\.gz|tgz|tar\.bz2|tbz2|tar\.xz|txz)$"

# Fewer image files than this, beside shards, are treated as previews.
_MIN_LOOSE_IMAGES = 16

_WHAT_IS_READ = "image files, zip and tar archives, WebDataset shards, parquet, idx, .npy and .npz"
# What is not read, by its suffixes: what it is, and the fix.
_OTHER_FORMATS = {
    (".h5", ".hdf5", ".mat"): "HDF5 or MATLAB data; save the images with numpy.save",
    (".mdb", ".lmdb"): "an LMDB database; export the images as files",
    (".tfrecord", ".tfrecords"): "TFRecords; export the images as files",
    (".arrow",): "Arrow files, as save_to_disk writes; write them with Dataset.to_parquet",
    (".pt", ".pth", ".pkl", ".pickle"): "pickles, which are never unpickled; save the images with numpy.save",
    (".7z", ".rar", ".zst", ".lz4"): "archives of an unsupported kind; unpack them",
    (".heic", ".heif"): "HEIC photos; convert them to JPEG or PNG",
    (".dcm", ".nii"): "medical scans; export the slices as PNG or TIFF",
    (".mp4", ".mov", ".avi", ".mkv"): "video; export its frames as images",
    (".csv", ".tsv"): "a table; name the folder of the images, or save its pixels as an array (N, H, W)",
}


def listing_of(files: Files, notes: Notes, legacy: bool) -> Listing:
    """The listing of the first reader that finds images in the files."""
    has_many_loose_images = sum(is_image(name) for name in files.names) >= _MIN_LOOSE_IMAGES
    if not has_many_loose_images:
        for name in files.names:
            _refuse_lfs_pointer(files.root / name)

    loose_come_first = has_many_loose_images or legacy
    readers = [_read_loose_images, *READERS] if loose_come_first else [*READERS, _read_loose_images]
    warnings = []
    for reader in readers:
        # What one reader leaves out may be what the next one reads, so each gets notes of its own.
        own_notes = Notes(notes.option_names)
        listing = reader(files, own_notes, legacy)
        if listing is not None:
            notes.take_over(own_notes)
            hidden = [name for name in files.hidden if name.endswith("/") or is_image(name)]
            notes.leave_out("hidden images and folders", hidden, "Rename them if they hold images to use.")
            return listing
        warnings += own_notes.warnings
    raise InputError(_why_nothing_is_read(files, warnings))


def _read_loose_images(files: Files, notes: Notes, legacy: bool) -> Listing | None:
    return images_in({LOOSE_FILES: Folder(files.root, files.names)}, notes, legacy)


def _read_parquet(files: Files, notes: Notes, legacy: bool) -> Listing | None:
    names = _training_files(files, _PARQUET_NAME, notes)
    if not names:
        return None
    return from_parquet(files.root, names, notes)


def _read_idx(files: Files, notes: Notes, legacy: bool) -> Listing | None:
    names = [name for name in _training_files(files, _IDX_NAME, notes) if "label" not in name]
    if not names:
        return None
    path = files.root / names[0]
    # torchvision keeps each file both packed and unpacked.
    sets = {PurePosixPath(name.removesuffix(".gz")).name for name in names}
    if len(sets) > 1:
        raise InputError(f"{files.root} holds several idx sets; set {notes.option_names.path} to one, such as {path}")
    return from_idx(path, notes)


def _read_array(files: Files, notes: Notes, legacy: bool) -> Listing | None:
    names = _training_files(files, _ARRAY_NAME, notes)
    if not names or any(is_image(name) for name in files.names):
        return None
    path = files.root / names[0]
    if len(names) > 1:
        raise InputError(
            f"{files.root} holds {len(names)} arrays; set {notes.option_names.path} to one, such as {path}"
        )
    # The content decides, as it does for numpy.load.
    return from_npz(path, notes) if is_zip(path) else from_npy(path)


def _read_archives(files: Files, notes: Notes, legacy: bool) -> Listing | None:
    names = files.names if _is_one_archive(files) else _training_files(files, _ARCHIVE_NAME, notes)
    if not names:
        return None
    shards = {name: _opened_archive(files.root / name, legacy) for name in names}
    return images_in(shards, notes, legacy)


# They are tried in this order.
READERS: list[Reader] = [_read_parquet, _read_idx, _read_array, _read_archives]


def _is_one_archive(files: Files) -> bool:
    """An archive that is named by itself may have any name, so its content decides."""
    if len(files.names) != 1:
        return False
    path = files.root / files.names[0]
    return is_zip(path) or is_tar(path)


def _opened_archive(path: Path, legacy: bool) -> Container:
    is_named_zip = path.suffix.lower() == ".zip"
    if is_zip(path) or (is_named_zip and not is_tar(path)):
        return Zip(path, bombs_pass=legacy)
    return Tar(path)


def _training_files(files: Files, pattern: str, notes: Notes) -> list[str]:
    """The files whose names fit the pattern, without those of held-out splits unless there are no others.

    If any fit, the rest are noted as left out.
    """
    fitting = {name for name in files.names if re.search(pattern, name.lower())}
    if not fitting:
        return []
    notes.leave_out_files(name for name in files.names if name not in fitting)

    # Shards 1 and 01 tie, and a set's order differs from one process to the next, so the names settle it.
    names = sorted(fitting, key=lambda name: (_natural_order(name), name))
    held_out = [name for name in names if is_held_out(name)]
    if len(held_out) == len(names):
        return names
    fix = f"To train on one, name it in {notes.option_names.path}."
    notes.leave_out("files of test or validation splits", held_out, fix)
    return [name for name in names if not is_held_out(name)]


def _natural_order(name: str) -> list[str | int]:
    """A natural sort key, with which shard 10 follows shard 9."""
    parts = re.split(r"([0-9]+)", name)  # text and digits take turns
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _refuse_lfs_pointer(path: Path) -> None:
    if path.is_file() and starts_with(path, b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data; run git lfs pull")


def _why_nothing_is_read(files: Files, warnings: list[str]) -> str:
    where = files.root / files.names[0] if len(files.names) == 1 else files.root
    found = {_suffix_of(name) for name in files.names}
    for suffixes, kind in _OTHER_FORMATS.items():
        if found.intersection(suffixes):
            return f"{where} holds {kind}. The supported formats are {_WHAT_IS_READ}."
    if warnings:
        return f"{where} holds no image files; {warnings[0]}"
    return f"{where} holds no image files; the supported formats are {_WHAT_IS_READ}."


def _suffix_of(name: str) -> str:
    """The suffix in lower case, and without a shard's number as in `.tfrecord-00000-of-00004`."""
    return re.sub(r"-\d+-of-\d+$", "", PurePosixPath(name.lower()).suffix)
