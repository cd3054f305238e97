"""One small set, written in each of the ways that people keep images."""

import gzip
import io
import json
import struct
import tarfile
import zipfile

import numpy as np
from PIL import Image

from fogda_torch.data._decoding import Options
from fogda_torch.data._sources import load_data

STACK = np.random.default_rng(0).integers(0, 256, (8, 32, 32, 3), dtype=np.uint8)
DIGITS = np.random.default_rng(1).integers(0, 256, (24, 28, 28), dtype=np.uint8)
# More than ten classes, whose names as text are not in the order of their numbers.
LABELS = np.arange(24) % 12
_TAR_MODES = {".gz": "w:gz", ".xz": "w:xz", ".bz2": "w:bz2"}


def load(path, name="images", **options):
    return load_data(name, path and str(path), Options(**options))


def pixels(path, **options):
    return load(path, **options).pixels


def encoded(array, kind="PNG", **options):
    buffer = io.BytesIO()
    Image.fromarray(array).save(buffer, kind, **options)
    return buffer.getvalue()


def png_files():
    """`STACK` as the files 0.png to 7.png."""
    return {f"{index}.png": encoded(image) for index, image in enumerate(STACK)}


def write_folder(path, files):
    for name, content in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    return path


def write_zip(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def write_tar(path, files):
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(path, _TAR_MODES.get(path.suffix, "w:")) as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


def _array(folder):
    np.savez(folder / "set.npz", images=DIGITS, labels=LABELS)
    return folder / "set.npz"


def _stylegan_files():
    names = [f"{i // 10:05d}/img{i:08d}.png" for i in range(24)]
    table = json.dumps({"labels": [[name, int(label)] for name, label in zip(names, LABELS)]})
    images = {name: encoded(image) for name, image in zip(names, DIGITS)}
    return images | {"dataset.json": table.encode()}


def _webdataset(folder):
    for shard in range(12):
        files = {}
        for i in (2 * shard, 2 * shard + 1):
            key = f"{hash((i, 1)):x}"  # in no order
            files[f"{key}.png"] = encoded(DIGITS[i])
            files[f"{key}.cls"] = b"%d\n" % LABELS[i]
        write_tar(folder / f"shards/train-{shard}.tar", files)
    return folder / "shards"


def write_parquet(path, rows, names=None):
    import pyarrow as pa
    import pyarrow.parquet as pq

    path.parent.mkdir(parents=True, exist_ok=True)
    table = pa.table({"image": [{"bytes": encoded(x), "path": "x.png"} for x in DIGITS[rows]], "label": LABELS[rows]})
    features = {
        "image": {"_type": "Image"},
        "label": {"names": names or list(map(str, range(12))), "_type": "ClassLabel"},
    }
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    pq.write_table(table.replace_schema_metadata(metadata), path, row_group_size=5)


def _parquet(folder):
    for index, rows in enumerate((slice(0, 13), slice(13, 24))):
        write_parquet(folder / f"hub/data/train-0000{index}-of-00002.parquet", rows)
    return write_folder(folder / "hub", {"README.md": b"A set", ".gitattributes": b""})


def _idx(folder):
    images = struct.pack(">4I", 0x803, 24, 28, 28) + DIGITS.tobytes()
    labels = struct.pack(">2I", 0x801, 24) + LABELS.astype(np.uint8).tobytes()
    return write_folder(
        folder / "mnist", {"train-images-idx3-ubyte.gz": gzip.compress(images), "train-labels-idx1-ubyte": labels}
    )


SOURCES = {
    "array": _array,
    "folder": lambda folder: write_folder(folder / "set", _stylegan_files()),
    "stylegan zip": lambda folder: write_zip(folder / "set.zip", {f"top/{k}": v for k, v in _stylegan_files().items()}),
    "tar.gz": lambda folder: write_tar(folder / "set.tar.gz", dict(reversed(_stylegan_files().items()))),
    "tar.xz": lambda folder: write_tar(folder / "set.tar.xz", {f"./{k}": v for k, v in _stylegan_files().items()}),
    "webdataset": _webdataset,
    "braces": lambda folder: _webdataset(folder) / "train-{0..11}.tar",
    "pattern": lambda folder: _webdataset(folder) / "*.tar",
    "parquet": _parquet,
    "idx": _idx,
    "idx file": lambda folder: _idx(folder) / "train-images-idx3-ubyte.gz",
}
