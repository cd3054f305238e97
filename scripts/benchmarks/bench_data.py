"""Loading a set: time and memory at two sizes, a second start, and large JPEGs beside torchvision's ImageFolder.

Usage: python -m scripts.benchmarks.bench_data [--images 1000] [--size 256] [--photos 60] [--photo-width 4000]
"""

import argparse
import io
import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import psutil
from PIL import Image

from fogda_torch.data._decoding import Options, workers
from fogda_torch.data._sources import load_data
from fogda_torch.report._markdown import markdown_table

MEBIBYTE = 2**20


class Loading(NamedTuple):
    """What it has cost to load a set."""

    seconds: float
    peak_mebibytes: float  # of the memory that is no mapped file
    set_mebibytes: float


def write_photos(folder: Path, count: int, width: int) -> None:
    """Write copies of one JPEG: smooth colours with some grain, at about the bytes a pixel that a camera gives."""
    rng = np.random.default_rng(0)
    height = width * 3 // 4
    patches = Image.fromarray(rng.integers(0, 256, (30, 40, 3), np.uint8))
    smooth = np.asarray(patches.resize((width, height), Image.Resampling.BICUBIC))
    grain = rng.integers(-6, 7, (height, width, 1), np.int16)
    photo = (smooth + grain).clip(0, 255).astype(np.uint8)

    content = io.BytesIO()
    Image.fromarray(photo).save(content, "JPEG", quality=90)
    (folder / "all").mkdir(parents=True)
    for index in range(count):
        (folder / "all" / f"{index}.jpg").write_bytes(content.getvalue())


def own_memory(process: psutil.Process) -> int:
    """The resident bytes that are no mapped file."""
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def load(folder: Path, size: int) -> Loading:
    """Load the set, and then read every image once. The reading counts for the memory, and not for the time."""
    process = psutil.Process()
    readings = [own_memory(process)]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            readings.append(own_memory(process))

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    data = load_data("images", str(folder), Options(size))
    seconds = time.perf_counter() - start
    for image in data.pixels:
        image.max()
    done.set()
    watcher.join()
    return Loading(seconds, max(readings) / MEBIBYTE, data.pixels.nbytes / MEBIBYTE)


def image_folder_seconds(folder: Path, size: int) -> float:
    # The processes whose memory is measured import this module, and must not hold torch.
    from torch.utils.data import DataLoader
    from torchvision import datasets, transforms

    steps = transforms.Compose([transforms.Resize(size), transforms.CenterCrop(size), transforms.PILToTensor()])
    start = time.perf_counter()
    list(DataLoader(datasets.ImageFolder(folder, steps), batch_size=2, num_workers=workers()))
    return time.perf_counter() - start


def load_in_new_process(folder: Path, size: int) -> Loading:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(load, folder, size).result()


def sizes_table(scratch: Path, images: int, size: int) -> str:
    """A set and one ten times as large, each loaded twice."""
    rows = []
    for count in (images, 10 * images):
        folder = scratch / str(count)
        write_photos(folder, count, width=400)
        first = load_in_new_process(folder, size)
        second = load_in_new_process(folder, size)
        rows.append(
            [
                count,
                f"{first.set_mebibytes:.0f}",
                f"{first.seconds:.2f}",
                f"{first.seconds / count * 1e3:.2f}",
                f"{first.peak_mebibytes:.0f}",
                f"{second.seconds:.3f}",
            ]
        )
    header = ["images", "the set, MiB", "first start, s", "ms an image", "own memory, MiB", "second start, s"]
    return markdown_table(header, rows)


def photos_table(scratch: Path, photos: int, width: int, size: int) -> str:
    """Large JPEGs, decoded by torchvision and by us."""
    folder = scratch / "photos"
    write_photos(folder, photos, width)
    theirs = image_folder_seconds(folder, size)
    ours = load(folder, size).seconds
    rows = [["ImageFolder", f"{theirs:.2f}", "1.0"], ["fogda-torch", f"{ours:.2f}", f"{theirs / ours:.1f}"]]
    return markdown_table([f"{photos} photos, {workers()} workers", "s", "speed-up"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=1000, help="in the smaller set; the larger has ten times as many")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--photos", type=int, default=60)
    parser.add_argument("--photo-width", type=int, default=4000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, FOGDA_CACHE=f"{scratch}/cache"):
        print(sizes_table(Path(scratch), options.images, options.size), end="\n\n", flush=True)
        print(photos_table(Path(scratch), options.photos, options.photo_width, options.size))


if __name__ == "__main__":
    main()
