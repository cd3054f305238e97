"""CIFAR-10's training set, from a local copy or a download.

torchvision checks each file's MD5 before it unpickles it, so only the official files get that far.
"""

import warnings
from http.client import HTTPException
from pathlib import Path

import numpy as np
from torchvision.datasets import CIFAR10
from torchvision.datasets.utils import check_integrity, extract_archive

from fogda_torch._common.checks import InputError
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.downloads import download
from fogda_torch.data._arrays import from_memory
from fogda_torch.data._decoding import Options
from fogda_torch.data._entry import ImageSet
from fogda_torch.data._listing import Listing
from fogda_torch.data._notes import Notes
from fogda_torch.data._store import cached_set
from fogda_torch.data._wording import OptionNames


def load_cifar10(path: str | None, size: int, option_names: OptionNames) -> ImageSet:
    """`path` names the archive, the unpacked folder, a folder with either, or a mirror; by default torchvision's."""
    source = path or CIFAR10.url
    fix = (
        f"Set {option_names.path} to {CIFAR10.filename}, to the folder {CIFAR10.base_folder} or to a mirror's URL. "
        f"For image files, use {option_names.own_images}."
    )

    def read(notes: Notes) -> Listing:
        with cache_entry("cifar10") as cache:
            dataset = _from_url(source, cache, fix) if "://" in source else _from_disk(Path(source), cache)
        if dataset is None:
            raise InputError(f"{source} is not a whole copy of CIFAR-10 (python version). {fix}")
        return from_memory(dataset.data, np.array(dataset.targets), dataset.classes)

    return cached_set(source, CIFAR10.tgz_md5, Options(size), option_names, read)


def _from_disk(path: Path, cache: Path) -> CIFAR10 | None:
    root = path.parent if path.name == CIFAR10.base_folder else path
    dataset = _from_unpacked(root)
    if dataset is not None:
        return dataset
    archive = path if path.is_file() else path / CIFAR10.filename
    return _from_archive(archive, cache)


def _from_url(url: str, cache: Path, fix: str) -> CIFAR10 | None:
    dataset = _from_unpacked(cache)
    if dataset is not None:
        return dataset
    archive = cache / CIFAR10.filename
    try:
        download(url, archive)
    except (OSError, ValueError, HTTPException) as error:
        raise InputError(f"could not download CIFAR-10 from {url} ({error}). {fix}") from None
    dataset = _from_archive(archive, cache)
    archive.unlink()
    return dataset


def _from_archive(archive: Path, cache: Path) -> CIFAR10 | None:
    """Unpack the archive into the cache, if it is the official one."""
    if not check_integrity(archive, CIFAR10.tgz_md5):
        return None
    extract_archive(archive, cache)
    return _from_unpacked(cache)


def _from_unpacked(root: Path) -> CIFAR10 | None:
    """The set below `root`, or `None` if a file is missing or altered."""
    try:
        with warnings.catch_warnings():
            # Python 2 pickled the arrays in a form that NumPy 2.4 calls deprecated.
            warnings.filterwarnings("ignore", message=".*align should be passed")
            return CIFAR10(root, train=True)
    except RuntimeError:
        return None
