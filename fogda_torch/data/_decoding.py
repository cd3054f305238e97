"""From a listing to a file of pixels, in parallel, with only a few images in memory at a time."""

import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np
from PIL import Image
from tqdm import tqdm

from fogda_torch._common.checks import InputError
from fogda_torch.data import _images
from fogda_torch.data._images import Decoded
from fogda_torch.data._listing import Content, Encoded, Listing, Notes, Stack, listed
from fogda_torch.data._ranges import BYTE_RANGE, BYTES, Range, black_and_white

_JOB_BYTES, _JOB_FILES = 2**20, 16

# The place of the first image, how many there are, and their pixels or why there are none.
Piece = tuple[int, int, Decoded | str]
Job = Callable[[], list[Piece]]


@dataclass(frozen=True)
class Options:
    """How a set is decoded. `decoder=1` gives the pixels that runs of format 1 were trained on."""

    size: int = 32
    range: tuple[float, float] | None = None
    skip_unreadable: bool = False
    decoder: int = 2


def count_of(listing: Listing) -> int:
    if isinstance(listing, Stack):
        _images.channel_axes(listing.shape, listing.dtype)
        return listing.shape[0]
    return len(listing.names)


def decode(listing: Listing, out: IO[bytes], options: Options, notes: Notes) -> tuple[list[int], dict[str, Range]]:
    """Write the images in their order. Returns the places of those that were skipped, and the ranges used.

    The first pass finds the values' range, and takes 8-bit images as they are. Most sets need no second one.
    """
    old_files = options.decoder == 1 and isinstance(listing, Encoded)
    assumed: dict[str, Range] = {BYTES: BYTE_RANGE, "integer": (0, 65535)} if old_files else {BYTES: BYTE_RANGE}
    found, faults, with_frames = _one_pass(listing, out, options, assumed)
    if isinstance(listing, Encoded):
        _report(listing, faults, with_frames, options, notes)
    if old_files or (options.decoder == 1 and BYTES in found and options.range is None):
        ranges = {dtype: assumed[dtype] for dtype in found}
    else:
        ranges = black_and_white(found, options.range, notes)
    needs_scaling = any(assumed.get(dtype) != span for dtype, span in ranges.items())
    if needs_scaling and _one_pass(listing, out, options, assumed | ranges)[1] != faults:
        raise InputError("the data changed while it was being read; start again once it is whole")
    _close_gaps(out, sorted(faults), count_of(listing), 3 * options.size**2)
    return sorted(faults), ranges


def _one_pass(
    listing: Listing, out: IO[bytes], options: Options, ranges: Mapping[str, Range]
) -> tuple[dict[str, Range], dict[int, str], list[int]]:
    found: dict[str, Range] = {}
    faults, with_frames = {}, []
    jobs = _array_jobs(listing, options, ranges) if isinstance(listing, Stack) else _file_jobs(listing, options, ranges)
    pace = 0.2 if sys.stderr.isatty() else 30
    with tqdm(total=count_of(listing), desc="Decoding", unit=" images", delay=1, mininterval=pace) as bar:
        for place, count, result in _in_parallel(jobs):
            bar.update(count)
            if isinstance(result, str):
                faults[place] = result
                continue
            values = [*found.get(result.dtype, ()), *result.span]
            # NumPy's min and max keep a NaN, which Python's may drop.
            found[result.dtype] = float(np.min(values)), float(np.max(values))
            with_frames += [place] * result.has_frames
            if result.pixels is not None:
                out.seek(place * 3 * options.size**2)
                out.write(result.pixels.tobytes())
    return found, faults, with_frames


def _array_jobs(stack: Stack, options: Options, ranges: Mapping[str, Range]) -> Iterator[Job]:
    def job(place: int, chunk: np.ndarray) -> list[Piece]:
        return [(place, len(chunk), _images.from_array(chunk, options.size, ranges, stack.dtype.name, options.decoder))]

    axes, place = _images.channel_axes(stack.shape, stack.dtype), 0
    for chunk in stack.chunks():
        # Small images grow when they are resized.
        for part in np.array_split(chunk, min(len(chunk), 1 + len(chunk) * 3 * options.size**2 // _JOB_BYTES)):
            yield partial(job, place, (part[..., None] if part.ndim == 3 else part).transpose(axes))
            place += len(part)


def _file_jobs(files: Encoded, options: Options, ranges: Mapping[str, Range]) -> Iterator[Job]:
    def decoded(content: Content) -> Decoded | str:
        try:
            return _images.from_file(content() if callable(content) else content, options.size, ranges, options.decoder)
        except Image.UnidentifiedImageError:
            return "not an image that can be decoded"
        except MemoryError:
            raise
        except Exception as error:  # decoders raise all kinds of errors on damaged files
            return str(error)

    def job(batch: list[tuple[int, Content]]) -> list[Piece]:
        return [(place, 1, decoded(content)) for place, content in batch]

    most = max(1, min(_JOB_FILES, len(files.names) // (8 * workers())))
    batch, size = [], 0
    for place, content in files.contents():
        batch.append((place, content))
        if len(batch) == most or (size := size + (0 if callable(content) else len(content))) > _JOB_BYTES:
            yield partial(job, batch)
            batch, size = [], 0
    yield partial(job, batch)


def workers() -> int:
    """The cores that this process may use, which on a cluster are fewer than the node has."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)


def _in_parallel(jobs: Iterator[Job]) -> Iterator[Piece]:
    with ThreadPoolExecutor(workers()) as pool:
        running: deque[Future[list[Piece]]] = deque(map(pool.submit, itertools.islice(jobs, 2 * workers())))
        while running:
            running.extend(map(pool.submit, itertools.islice(jobs, 1)))
            yield from running.popleft().result()


def _report(files: Encoded, faults: dict[int, str], with_frames: list[int], options: Options, notes: Notes) -> None:
    if with_frames:
        names = listed([repr(files.names[place]) for place in sorted(with_frames)], 3)
        notes.left_out.append(f"the further pages or frames of {len(with_frames):,} files")
        notes.warnings.append(
            f"{len(with_frames):,} files have further pages or frames, and only the first is used: {names}. "
            "Save each as an image of its own to use them all."
        )
    if faults:
        causes = listed([f"{files.names[place]!r} ({faults[place]})" for place in sorted(faults)[:21]], 20)
        message = f"{len(faults)} of {len(files.names)} images cannot be read: {causes}"
        if not options.skip_unreadable or len(faults) == len(files.names):
            raise InputError(f"{message}. Mend or remove them, or set data.skip_unreadable=true.")
        notes.left_out.append(f"{len(faults):,} unreadable")
        notes.warnings.append(f"{message}. They are left out.")


def _close_gaps(out: IO[bytes], gaps: list[int], count: int, length: int) -> None:
    for closed, (gap, following) in enumerate(itertools.pairwise([*gaps, count]), 1):
        for start in range((gap + 1) * length, following * length, _JOB_BYTES):
            out.seek(start)
            block = out.read(min(_JOB_BYTES, following * length - start))
            out.seek(start - closed * length)
            out.write(block)
    out.truncate((count - len(gaps)) * length)
