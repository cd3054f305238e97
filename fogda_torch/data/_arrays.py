"""Images kept as one array: in memory, or in a .npy, .npz or idx file. A file is read piece by piece."""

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
from typing import IO

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_folder
from fogda_torch.data._containers import DAMAGE, check_unpacked_size, decompressed
from fogda_torch.data._listing import Notes, Stack

_IMAGE_KEYS = ("images", "x_train", "train_images", "x", "data", "arr_0")
_LABEL_KEYS = ("labels", "y_train", "train_labels", "y", "targets", "arr_1")
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK = 2**19  # values
# Masks and drawings compress far better than photos, so an array of this size is never taken for a bomb.
_PLAUSIBLE_BYTES = 8 * 2**30

Header = tuple[tuple[int, ...], bool, np.dtype]  # the shape, whether it is in Fortran order, and the dtype
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def in_memory(array: np.ndarray, labels: np.ndarray | None, class_names: Sequence[str] = ()) -> Stack:
    return Stack(array.shape, array.dtype, labels, partial(_pieces, array), class_names)


def npy(path: Path) -> Stack:
    return _stack(path, lambda: path.open("rb"), _npy_header)


def npz(path: Path, notes: Notes) -> Stack:
    with _explaining(path), zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy").lower(): member for member in archive.infolist()}
    check_unpacked_size(path, sum(member.file_size for member in members.values()), allowed=_PLAUSIBLE_BYTES)

    @contextmanager
    def opened(key: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(members[key].filename) as stream:
            yield stream

    if not (candidates := list(members) if len(members) == 1 else [key for key in _IMAGE_KEYS if key in members]):
        raise InputError(f"{path} holds the arrays {list(members)}; name the one with the images 'images'")
    stack, used = _stack(path, partial(opened, candidates[0]), _npy_header), candidates[:1]
    if labels := [key for key in _LABEL_KEYS if key in members and key not in used]:
        _add_labels(stack, _stack(path, partial(opened, labels[0]), _npy_header), notes)
        used.append(labels[0])
    notes.leave("arrays", [key for key in members if key not in used], f"Only {' and '.join(used)} are read.")
    return stack


def idx(path: Path, notes: Notes) -> Stack:
    """MNIST's format, with the labels file that is beside it."""
    stack = _stack(path, partial(decompressed, path), _idx_header)
    check_unpacked_size(path, math.prod(stack.shape) * stack.dtype.itemsize, allowed=_PLAUSIBLE_BYTES)
    stem = re.sub(r"idx\d", "idx1", path.name.replace("images", "labels")).removesuffix(".gz")
    for file in (path.with_name(stem), path.with_name(f"{stem}.gz")):
        if file != path and file.is_file():
            _add_labels(stack, _stack(file, partial(decompressed, file), _idx_header), notes)
            break
    return stack


def _add_labels(stack: Stack, labels: Stack, notes: Notes) -> None:
    if (
        stack.shape
        and labels.shape[:1] == stack.shape[:1]
        and 0 < math.prod(labels.shape[1:]) <= 1000
        and stack.shape[0]
    ):
        values = np.concatenate(list(labels.chunks())).reshape(labels.shape[0], -1)
        if values.shape[1] == 1:
            stack.labels = values[:, 0]
        elif np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all():
            stack.labels = values.argmax(1)
    elif stack.shape and labels.shape == (1, stack.shape[0]):
        stack.labels = next(labels.chunks())[0]
    if stack.labels is None:
        notes.warnings.append(
            f"the labels, of shape {labels.shape}, are not one class for each image, and are not used"
        )


def _stack(path: Path, opener: Opener, read_header: Callable[[IO[bytes]], Header]) -> Stack:
    with _explaining(path), opener() as stream:
        shape, fortran, dtype = read_header(stream)
        if dtype.hasobject:
            raise ValueError("objects")

    def chunks() -> Iterator[np.ndarray]:
        with _explaining(path), opener() as stream:
            read_header(stream)
            if fortran:
                # Each image is spread over the whole file, which so has to be mapped.
                with tempfile.TemporaryFile(dir=cache_folder()) as copy:
                    shutil.copyfileobj(stream, copy)
                    copy.flush()
                    yield from _pieces(np.memmap(copy, dtype, "r", shape=shape, order="F"))
                return
            values = math.prod(shape[1:])
            for start in range(0, shape[0], step := max(1, _CHUNK // values)):
                count = min(step, shape[0] - start)
                yield np.frombuffer(stream.read(count * values * dtype.itemsize), dtype).reshape(count, *shape[1:])

    return Stack(shape, dtype, None, chunks)


def _pieces(array: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _CHUNK // array[0].size)
    return (np.array(array[start : start + step]) for start in range(0, len(array), step))


def _npy_header(stream: IO[bytes]) -> Header:
    first = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)


def _idx_header(stream: IO[bytes]) -> Header:
    """The libraries' readers hold the whole file in memory, and its header is a few numbers."""
    zero, kind, dimensions = struct.unpack(">HBB", stream.read(4))
    if zero or kind not in _IDX_TYPES:
        raise ValueError("no idx file")
    return struct.unpack(f">{dimensions}I", stream.read(4 * dimensions)), False, np.dtype(_IDX_TYPES[kind])


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, struct.error, *DAMAGE):
        raise InputError(
            f"{path} is damaged or holds Python objects, which are never unpickled; save one numeric array"
        ) from None
