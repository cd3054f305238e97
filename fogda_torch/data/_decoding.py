"""From a listing to a file of pixels, in parallel, with only a few images in memory at a time."""

import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import IO, NamedTuple

import numpy as np
from PIL import Image
from tqdm import tqdm

from fogda_torch._common.checks import InputError
from fogda_torch.data import _images
from fogda_torch.data._images import DEEP_INTEGERS, Decoded, Target
from fogda_torch.data._listing import ArrayListing, Content, FileListing, Listing, bytes_of
from fogda_torch.data._notes import Notes
from fogda_torch.data._ranges import BYTE_RANGE, BYTES, SIXTEEN_BIT_RANGE, Extremes, Range, black_and_white
from fogda_torch.data._wording import listed

# A job is what one worker decodes at a time.
_JOB_BYTES = 2**20
_MAX_FILES_IN_JOB = 16
_MIN_JOBS_FOR_WORKER = 8  # so that a few large photos still keep all workers busy
_MAX_WORKERS = 16
_COPY_BYTES = 2**20


@dataclass(frozen=True)
class Options:
    """How a set is decoded. Its `repr` is part of the set's name in the cache.

    Attributes:
        size: the side of the square images.
        range: the values that stand for black and white; by default they are inferred.
        skip_unreadable: whether files that cannot be decoded are left out, rather than refused.
        decoder: 2, or 1 to reproduce the pixels that runs of format 1 were trained on.
    """

    size: int = 32
    range: tuple[float, float] | None = None
    skip_unreadable: bool = False
    decoder: int = 2

    @property
    def legacy(self) -> bool:
        """Whether the set is read with `decoder=1`."""
        return self.decoder == 1


class Outcome(NamedTuple):
    """What decoding has shown of a set."""

    skipped: list[int]  # the indices of the images that could not be read
    ranges: dict[str, Range]  # by the dtypes of the source


class _Piece(NamedTuple):
    """Consecutive images that a worker has decoded."""

    start: int  # the index of the first
    length: int
    result: Decoded | str  # a string says why they could not be read


_Job = Callable[[], list[_Piece]]


@dataclass
class _Findings:
    """What one pass over the images finds."""

    extremes: dict[str, Extremes] = field(default_factory=dict)  # by dtype
    errors: dict[int, str] = field(default_factory=dict)  # why the image at an index could not be read
    with_more_frames: list[int] = field(default_factory=list)

    def add(self, index: int, decoded: Decoded) -> None:
        so_far = self.extremes.get(decoded.dtype, decoded.extremes)
        self.extremes[decoded.dtype] = so_far.joined(decoded.extremes)
        if decoded.has_more_frames:
            self.with_more_frames.append(index)


def count_of(listing: Listing) -> int:
    """The number of images. Raises an `InputError` for an array that holds none."""
    if isinstance(listing, ArrayListing):
        _images.check_array(listing.shape, listing.dtype)
        return listing.shape[0]
    return len(listing.names)


def image_bytes(size: int) -> int:
    """The bytes of one decoded image."""
    return size * size * 3


def workers() -> int:
    """One for each core that this process may use, which on a cluster are fewer than the node has."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _MAX_WORKERS)
    return min(os.cpu_count() or 1, _MAX_WORKERS)


def decode(listing: Listing, out: IO[bytes], options: Options, notes: Notes) -> Outcome:
    """Write the pixels of the images that can be read to `out`, in their order.

    Black and white are known only once all values have been seen. The first pass finds them, and meanwhile takes
    8-bit images as they are, so most sets need no second pass.
    """
    assumed = {BYTES: BYTE_RANGE}
    if options.legacy and isinstance(listing, FileListing):
        assumed[DEEP_INTEGERS] = SIXTEEN_BIT_RANGE
    findings = _one_pass(listing, out, Target(options.size, assumed, options.legacy))
    if isinstance(listing, FileListing):
        _note_further_frames(listing, findings.with_more_frames, notes)
        _refuse_or_note_errors(listing, findings.errors, options, notes)

    if _keeps_assumed_ranges(listing, findings, options):
        ranges = {dtype: assumed[dtype] for dtype in findings.extremes}
    else:
        ranges = black_and_white(findings.extremes, options.range, notes)

    if any(assumed.get(dtype) != ranges[dtype] for dtype in ranges):
        again = _one_pass(listing, out, Target(options.size, assumed | ranges, options.legacy))
        if again.errors != findings.errors:
            raise InputError("the data changed while it was being read; start again once it has stopped changing")

    skipped = sorted(findings.errors)
    _close_gaps(out, skipped, count_of(listing), image_bytes(options.size))
    return Outcome(skipped, ranges)


def _keeps_assumed_ranges(listing: Listing, findings: _Findings, options: Options) -> bool:
    """`decoder=1` never scales image files, and scales an 8-bit array only if it is given a range."""
    if not options.legacy:
        return False
    if isinstance(listing, FileListing):
        return True
    return BYTES in findings.extremes and options.range is None


def _one_pass(listing: Listing, out: IO[bytes], target: Target) -> _Findings:
    """Decode every image, and write those whose range is known, each at its own place in `out`."""
    jobs = _array_jobs(listing, target) if isinstance(listing, ArrayListing) else _file_jobs(listing, target)
    findings = _Findings()
    seconds_between_updates = 0.2 if sys.stderr.isatty() else 30
    bar = tqdm(total=count_of(listing), desc="Decoding", unit=" images", delay=1, mininterval=seconds_between_updates)
    with bar:
        for start, length, result in _in_parallel(jobs):
            bar.update(length)
            if isinstance(result, str):
                findings.errors[start] = result
                continue
            findings.add(start, result)
            if result.pixels is not None:
                out.seek(start * image_bytes(target.size))
                out.write(result.pixels.tobytes())
    return findings


def _array_jobs(array: ArrayListing, target: Target) -> Iterator[_Job]:
    def job(start: int, images: np.ndarray) -> list[_Piece]:
        decoded = _images.from_array(_images.channels_last(images), array.dtype.name, target)
        return [_Piece(start, len(images), decoded)]

    start = 0
    for chunk in array.chunks():
        # Small images grow when they are resized, so one chunk may make several jobs.
        decoded_bytes = len(chunk) * image_bytes(target.size)
        job_count = min(len(chunk), 1 + decoded_bytes // _JOB_BYTES)
        for images in np.array_split(chunk, job_count):
            yield partial(job, start, images)
            start += len(images)


def _file_jobs(files: FileListing, target: Target) -> Iterator[_Job]:
    def job(batch: list[tuple[int, Content]]) -> list[_Piece]:
        return [_Piece(index, 1, _decoded_or_error(content, target)) for index, content in batch]

    fair_share = len(files.names) // (_MIN_JOBS_FOR_WORKER * workers())
    files_in_job = max(1, min(_MAX_FILES_IN_JOB, fair_share))
    batch = []
    bytes_held = 0
    for index, content in files.contents():
        batch.append((index, content))
        if not callable(content):
            bytes_held += len(content)
        if len(batch) == files_in_job or bytes_held > _JOB_BYTES:
            yield partial(job, batch)
            batch = []
            bytes_held = 0
    yield partial(job, batch)


def _decoded_or_error(content: Content, target: Target) -> Decoded | str:
    try:
        return _images.from_file(bytes_of(content), target)
    except Image.UnidentifiedImageError:
        return "not an image that can be decoded"
    except MemoryError:
        raise
    except Exception as error:  # decoders raise all kinds of errors on damaged files
        return str(error)


def _in_parallel(jobs: Iterator[_Job]) -> Iterator[_Piece]:
    """The jobs' pieces, in their order. `Executor.map` would take all jobs at once, and so hold the whole set."""
    most_waiting = 2 * workers()
    waiting: deque[Future[list[_Piece]]] = deque()
    with ThreadPoolExecutor(workers()) as pool:
        for job in jobs:
            waiting.append(pool.submit(job))
            if len(waiting) > most_waiting:
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()


def _note_further_frames(files: FileListing, indices: list[int], notes: Notes) -> None:
    if not indices:
        return
    examples = listed([repr(files.names[index]) for index in sorted(indices)], most=3)
    notes.left_out.append(f"the further pages or frames of {len(indices):,} files")
    notes.warnings.append(
        f"{len(indices):,} files have further pages or frames, and only the first is used: {examples}. "
        "Save each as an image of its own to use them all."
    )


def _refuse_or_note_errors(files: FileListing, errors: dict[int, str], options: Options, notes: Notes) -> None:
    if not errors:
        return
    causes = listed([f"{files.names[index]!r} ({errors[index]})" for index in sorted(errors)], most=20)
    finding = f"{len(errors)} of {len(files.names)} images cannot be read: {causes}"
    if not options.skip_unreadable or len(errors) == len(files.names):
        raise InputError(f"{finding}. Fix or remove them, or set {notes.option_names.skipping_unreadable}.")
    notes.left_out.append(f"{len(errors):,} unreadable")
    notes.warnings.append(f"{finding}. They are left out.")


def _close_gaps(out: IO[bytes], gaps: list[int], count: int, bytes_each: int) -> None:
    """Of `count` places for images in the file, those in `gaps` are empty. Move the images up to fill them."""
    shift = 0
    for gap, next_gap in itertools.pairwise([*gaps, count]):
        shift += bytes_each
        end = next_gap * bytes_each
        for start in range((gap + 1) * bytes_each, end, _COPY_BYTES):
            out.seek(start)
            block = out.read(min(_COPY_BYTES, end - start))
            out.seek(start - shift)
            out.write(block)
    out.truncate((count - len(gaps)) * bytes_each)
