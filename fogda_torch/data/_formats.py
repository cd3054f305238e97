"""The kinds of files that `data=images` reads. Each reader returns `None` if the files are not of its kind."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath

from fogda_torch._common.checks import InputError
from fogda_torch.data import _arrays, _parquet
from fogda_torch.data._containers import DAMAGE, Container, Folder, Tar, Zip, decompressed
from fogda_torch.data._listing import Listing, Notes, in_natural_order, is_image, training_part
from fogda_torch.data._members import images_in
from fogda_torch.data._paths import Files

_READ = "image files, zip and tar archives, WebDataset shards, parquet, idx, .npy and .npz"
_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
# A few pictures beside shards are previews.
_PREVIEWS = 16
_OTHER_FORMATS = {
    ".h5 .hdf5 .mat": "HDF5 or MATLAB data; save the images with numpy.save",
    ".mdb .lmdb": "an LMDB database; export the images as files",
    ".tfrecord .tfrecords": "TFRecords; export the images as files",
    ".arrow": "Arrow files, as save_to_disk writes; write them with Dataset.to_parquet",
    ".pt .pth .pkl .pickle": "pickles, which are never unpickled; save the images with numpy.save",
    ".7z .rar .zst .lz4": "archives of a kind that is not read; unpack them",
    ".heic .heif": "HEIC photos; convert them to JPEG or PNG",
    ".dcm .nii": "medical scans; export the slices as PNG or TIFF",
    ".mp4 .mov .avi .mkv": "video; export its frames as images",
    ".csv .tsv": "a table; name the folder of the images, or save its pixels as an array (N, H, W)",
}


def listing_of(files: Files, notes: Notes, decoder: int) -> Listing:
    loose = sum(map(is_image, files.names))
    for name in files.names if loose < _PREVIEWS else ():
        _refuse_pointer(files.root / name)
    readers = [_loose, *READERS] if loose >= _PREVIEWS or decoder == 1 else [*READERS, _loose]
    unread = []
    for reader in readers:
        if (listing := reader(files, found := Notes(), decoder)) is not None:
            notes.left_out += found.left_out
            notes.warnings += found.warnings
            notes.splits = found.splits
            hidden = [name for name in files.hidden if name.endswith("/") or is_image(name)]
            notes.leave("hidden images and folders", hidden, "Rename them if they hold images to use.")
            return listing
        unread += found.warnings
    where = files.root / files.names[0] if len(files.names) == 1 else files.root
    for suffixes, kind in _OTHER_FORMATS.items():
        if any(re.sub(r"-\d+-of-\d+$", "", PurePosixPath(n.lower()).suffix) in suffixes.split() for n in files.names):
            raise InputError(f"{where} holds {kind}. What is read: {_READ}.")
    raise InputError(f"{where} holds no image files; {unread[0] if unread else f'what is read: {_READ}.'}")


def _loose(files: Files, notes: Notes, decoder: int) -> Listing | None:
    return images_in({"": Folder(files.root, files.names)}, notes, decoder)


def _array(files: Files, notes: Notes, decoder: int) -> Listing | None:
    if not (found := _named(files, r"\.np[yz]$", notes)) or any(map(is_image, files.names)):
        return None
    path = files.root / found[0]
    if len(found) > 1:
        raise InputError(f"{files.root} holds {len(found)} arrays; set data.path to one, such as {path}")
    # The content decides, as it does for numpy.load.
    return _arrays.npz(path, notes) if _start(path)[:2] == b"PK" else _arrays.npy(path)


def _idx(files: Files, notes: Notes, decoder: int) -> Listing | None:
    if not (
        found := [name for name in _named(files, r"idx\d.[a-z]+(\.gz)?$|\.idx(\.gz)?$", notes) if "label" not in name]
    ):
        return None
    # torchvision keeps each file both packed and unpacked.
    if len({name.removesuffix(".gz").rpartition("/")[2] for name in found}) > 1:
        raise InputError(f"{files.root} holds several idx sets; set data.path to one, such as {files.root / found[0]}")
    return _arrays.idx(files.root / found[0], notes)


def _parquet_files(files: Files, notes: Notes, decoder: int) -> Listing | None:
    found = _named(files, r"(?<!metadata)\.parquet$", notes)
    return _parquet.read(files.root, found, notes) if found else None


def _archives(files: Files, notes: Notes, decoder: int) -> Listing | None:
    def opened(path: Path) -> Container:
        is_zip = _start(path)[:2] == b"PK" or (path.suffix.lower() == ".zip" and not _is_tar(path))
        return Zip(path, bombs_pass=decoder == 1) if is_zip else Tar(path)

    # A file that is named by itself may have any name.
    alone = len(files.names) == 1 and (_start(path := files.root / files.names[0])[:2] == b"PK" or _is_tar(path))
    found = files.names if alone else _named(files, f"({'|'.join(map(re.escape, ('.zip', *_TARS)))})$", notes)
    return images_in({name: opened(files.root / name) for name in found}, notes, decoder) if found else None


READERS: list[Callable[[Files, Notes, int], Listing | None]] = [_parquet_files, _idx, _array, _archives]


def _named(files: Files, pattern: str, notes: Notes) -> list[str]:
    """The training files whose names fit. If there are any, the others are noted as left out."""
    found = {name for name in files.names if re.search(pattern, name.lower())}
    if found:
        notes.passed_over(name for name in files.names if name not in found)
    return training_part(in_natural_order(found), notes)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _is_tar(path: Path) -> bool:
    with suppress(OSError, *DAMAGE), decompressed(path) as stream:
        return stream.read(512)[257:262] == b"ustar"
    return False


def _refuse_pointer(path: Path) -> None:
    if path.is_file() and _start(path).startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data; run git lfs pull")
