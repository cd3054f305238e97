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
from unittest import mock

import numpy as np
import psutil
from PIL import Image

from fogda_torch.data._decoding import Options, workers
from fogda_torch.data._sources import load_data
from fogda_torch.report._markdown import markdown_table


def write_photos(folder: Path, count: int, width: int) -> None:
    """Smooth colours with some grain, at about the bytes for each pixel that a camera's JPEG has."""
    rng, size = np.random.default_rng(0), (width, width * 3 // 4)
    smooth = np.asarray(
        Image.fromarray(rng.integers(0, 256, (30, 40, 3), np.uint8)).resize(size, Image.Resampling.BICUBIC)
    )
    photo = (smooth + rng.integers(-6, 7, (*smooth.shape[:2], 1), np.int16)).clip(0, 255).astype(np.uint8)
    Image.fromarray(photo).save(content := io.BytesIO(), "JPEG", quality=90)
    (folder / "all").mkdir(parents=True)
    for index in range(count):
        (folder / "all" / f"{index}.jpg").write_bytes(content.getvalue())


def loading(folder: Path, size: int) -> tuple[float, float, float]:
    """Seconds, the peak MiB of memory that is no mapped file, and the set's MiB. Every image is then read once."""
    process, peaks, done = psutil.Process(), [], threading.Event()

    def watch() -> None:
        while not peaks or not done.wait(0.01):
            peaks.append((memory := process.memory_info()).rss - getattr(memory, "shared", 0))

    (thread := threading.Thread(target=watch)).start()
    start, data = time.perf_counter(), load_data("images", str(folder), Options(size))
    seconds = time.perf_counter() - start
    for image in data.pixels:
        image.max()
    done.set()
    thread.join()
    return seconds, max(peaks) / 2**20, data.pixels.nbytes / 2**20


def image_folder_seconds(folder: Path, size: int) -> float:
    from torch.utils.data import DataLoader
    from torchvision import datasets, transforms

    steps = transforms.Compose([transforms.Resize(size), transforms.CenterCrop(size), transforms.PILToTensor()])
    start = time.perf_counter()
    list(DataLoader(datasets.ImageFolder(folder, steps), batch_size=2, num_workers=workers()))
    return time.perf_counter() - start


def in_new_process(folder: Path, size: int) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(loading, folder, size).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=1000, help="in the smaller set; the larger has ten times as many")
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--photos", type=int, default=60)
    parser.add_argument("--photo-width", type=int, default=4000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, FOGDA_CACHE=f"{scratch}/cache"):
        rows = []
        for count in (options.images, 10 * options.images):
            write_photos(folder := Path(scratch, str(count)), count, 400)
            (first, peak, whole), (second, *_) = (in_new_process(folder, options.size) for _ in range(2))
            rows.append(
                [count, f"{whole:.0f}", f"{first:.2f}", f"{first / count * 1e3:.2f}", f"{peak:.0f}", f"{second:.3f}"]
            )
        header = ["images", "the set, MiB", "first start, s", "ms an image", "own memory, MiB", "second start, s"]
        print(markdown_table(header, rows), end="\n\n", flush=True)

        write_photos(folder := Path(scratch, "photos"), options.photos, options.photo_width)
        theirs, ours = image_folder_seconds(folder, options.size), loading(folder, options.size)[0]
        rows = [["ImageFolder", f"{theirs:.2f}", "1.0"], ["fogda-torch", f"{ours:.2f}", f"{theirs / ours:.1f}"]]
        print(markdown_table([f"{options.photos} photos, {workers()} workers", "s", "speed-up"], rows))


if __name__ == "__main__":
    main()
