"""Images kept as one array: in memory, or in a .npy, .npz or idx file. A file is read chunk by chunk."""

import math
import re
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_folder
from fogda_torch.data._listing import ArrayListing
from fogda_torch.data._notes import Notes
from fogda_torch.data._unpacking import DAMAGE, decompressed, refuse_bomb

# The usual names of the arrays in a .npz file, the best first.
_IMAGE_KEYS = ("images", "x_train", "train_images", "x", "data", "arr_0")
_LABEL_KEYS = ("labels", "y_train", "train_labels", "y", "targets", "arr_1")
# By the code in an idx file's header.
_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK_VALUES = 2**19
_MAX_ONE_HOT_CLASSES = 1000
# Masks and drawings compress far better than photos, so an array of this size is never treated as a zip bomb.
_PLAUSIBLE_BYTES = 8 * 2**30

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran_order: bool
    dtype: np.dtype


def from_memory(array: np.ndarray, labels: np.ndarray | None, class_names: Sequence[str] = ()) -> ArrayListing:
    return ArrayListing(array.shape, array.dtype, labels, partial(_chunks_of_array, array), class_names)


def from_npy(path: Path) -> ArrayListing:
    return _listing(path, lambda: path.open("rb"), _npy_header)


def from_npz(path: Path, notes: Notes) -> ArrayListing:
    """The array of images in a .npz file, with its labels. Both are known by their usual names."""
    with _damage_explained(path), zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy").lower(): member for member in archive.infolist()}
    refuse_bomb(path, sum(member.file_size for member in members.values()), allowed=_PLAUSIBLE_BYTES)

    def array(key: str) -> ArrayListing:
        return _listing(path, partial(_opened_member, path, members[key].filename), _npy_header)

    keys = list(members)
    image_keys = keys if len(keys) == 1 else [key for key in _IMAGE_KEYS if key in keys]
    if not image_keys:
        raise InputError(f"{path} holds the arrays {keys}; name the one with the images 'images'")
    images = array(image_keys[0])
    used = [image_keys[0]]

    label_keys = [key for key in _LABEL_KEYS if key in keys and key not in used]
    if label_keys:
        _add_labels(images, array(label_keys[0]), notes)
        used.append(label_keys[0])

    unused = [key for key in keys if key not in used]
    notes.leave_out("arrays", unused, f"Only {' and '.join(used)} are read.")
    return images


def from_idx(path: Path, notes: Notes) -> ArrayListing:
    """Images in MNIST's format, with the labels of the file beside them."""
    images = _idx_listing(path)
    refuse_bomb(path, math.prod(images.shape) * images.dtype.itemsize, allowed=_PLAUSIBLE_BYTES)
    labels_file = _idx_labels_file(path)
    if labels_file is not None:
        _add_labels(images, _idx_listing(labels_file), notes)
    return images


def _idx_listing(path: Path) -> ArrayListing:
    return _listing(path, partial(decompressed, path), _idx_header)


def _idx_labels_file(images: Path) -> Path | None:
    """The labels of `train-images-idx3-ubyte` are in `train-labels-idx1-ubyte`. Either may end in .gz."""
    name = images.name.replace("images", "labels").removesuffix(".gz")
    name = re.sub(r"idx\d", "idx1", name)
    for file in (images.with_name(name), images.with_name(f"{name}.gz")):
        if file != images and file.is_file():
            return file
    return None


def _add_labels(images: ArrayListing, labels: ArrayListing, notes: Notes) -> None:
    if images.shape:
        images.labels = _one_label_each(labels, count=images.shape[0])
    if images.labels is None:
        notes.warnings.append(
            f"the labels, of shape {labels.shape}, are not one class for each image, and are not used"
        )


def _one_label_each(labels: ArrayListing, count: int) -> np.ndarray | None:
    """The labels of `count` images, from a vector, a column, a row or one-hot rows. `None` for any other array."""
    width = math.prod(labels.shape[1:])
    has_row_for_each = count > 0 and labels.shape[:1] == (count,)
    if has_row_for_each and 0 < width <= _MAX_ONE_HOT_CLASSES:
        rows = np.concatenate(list(labels.chunks())).reshape(count, width)
        if width == 1:
            return rows[:, 0]
        is_one_hot = np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all()
        return rows.argmax(1) if is_one_hot else None
    if labels.shape == (1, count):
        (row,) = next(labels.chunks())
        return row
    return None


def _listing(path: Path, opener: Opener, read_header: Callable[[IO[bytes]], _Header]) -> ArrayListing:
    """The array in the stream that `opener` gives. Only its header is read now."""
    with _damage_explained(path), opener() as stream:
        header = read_header(stream)
        if header.dtype.hasobject:
            raise ValueError("the array holds Python objects")

    def chunks() -> Iterator[np.ndarray]:
        with _damage_explained(path), opener() as stream:
            read_header(stream)
            if header.is_fortran_order:
                yield from _chunks_in_fortran_order(stream, header)
            else:
                yield from _chunks_in_c_order(stream, header)

    return ArrayListing(header.shape, header.dtype, None, chunks)


def _chunks_in_c_order(stream: IO[bytes], header: _Header) -> Iterator[np.ndarray]:
    total, *image_shape = header.shape
    image_values = math.prod(image_shape)
    step = max(1, _CHUNK_VALUES // image_values)
    for start in range(0, total, step):
        count = min(step, total - start)
        content = stream.read(count * image_values * header.dtype.itemsize)
        yield np.frombuffer(content, header.dtype).reshape(count, *image_shape)


def _chunks_in_fortran_order(stream: IO[bytes], header: _Header) -> Iterator[np.ndarray]:
    """Each image is spread over the whole stream, so that is copied to a file which can be mapped."""
    with tempfile.TemporaryFile(dir=cache_folder()) as copy:
        shutil.copyfileobj(stream, copy)
        copy.flush()
        yield from _chunks_of_array(np.memmap(copy, header.dtype, "r", shape=header.shape, order="F"))


def _chunks_of_array(array: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _CHUNK_VALUES // array[0].size)
    for start in range(0, len(array), step):
        yield np.array(array[start : start + step])


def _npy_header(stream: IO[bytes]) -> _Header:
    version = np.lib.format.read_magic(stream)
    if version == (1, 0):
        return _Header(*np.lib.format.read_array_header_1_0(stream))
    return _Header(*np.lib.format.read_array_header_2_0(stream))


def _idx_header(stream: IO[bytes]) -> _Header:
    """This is read by hand, since the libraries' readers hold the whole file in memory."""
    zero, dtype_code, dimensions = struct.unpack(">HBB", stream.read(4))
    if zero != 0 or dtype_code not in _IDX_DTYPES:
        raise ValueError("this is not an idx file")
    shape = struct.unpack(f">{dimensions}I", stream.read(4 * dimensions))
    return _Header(shape, is_fortran_order=False, dtype=np.dtype(_IDX_DTYPES[dtype_code]))


@contextmanager
def _opened_member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


@contextmanager
def _damage_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, struct.error, *DAMAGE):
        raise InputError(
            f"{path} is damaged or holds Python objects, which are never unpickled; save one numeric array"
        ) from None
