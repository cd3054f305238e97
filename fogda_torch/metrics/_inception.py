"""torch-fidelity's Inception network, with its weights loaded safely."""

import posixpath
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path

import torch
from torch import nn
from torch_fidelity.feature_extractor_inceptionv3 import URL_INCEPTION_V3, FeatureExtractorInceptionV3

from fogda_torch._common.checks import InputError
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.downloads import download, matches_checksum_in_name
from fogda_torch._disk.storage import load, serialised

_FILE = posixpath.basename(URL_INCEPTION_V3)
_NAME = "inception-v3-compat"
_OUTPUTS = ["2048", "logits_unbiased"]  # torch-fidelity's names of the layers for FID and for IS


def inception(source: str | None, fix: str = "get a copy of {file}") -> nn.Module:
    """An extractor from uint8 images to 2,048 features for FID and 1,008 logits for IS, in one pass.

    Args:
        source: a file or URL with the weights; by default torch-fidelity's.
        fix: what the reader can do if they cannot be loaded. `{file}` stands for the name of their file.
    """
    fix = fix.format(file=_FILE)
    if source and "://" not in source:
        return _from_file(Path(source), fix)
    with cache_entry("inception"):  # only for its lock, so that one process downloads
        return _from_url(source or URL_INCEPTION_V3, fix)


def untrained_inception() -> nn.Module:
    """The network with random weights, which is as fast as the real one and needs no download."""

    class Untrained(FeatureExtractorInceptionV3):
        def load_state_dict(self, _: object) -> None:
            """torch-fidelity always loads a file of weights, and this makes nothing of it."""

    with reseeded(0), torch.device("cpu"):
        return Untrained(_NAME, _OUTPUTS, feature_extractor_weights_path=serialised({}))


def _from_url(url: str, fix: str) -> nn.Module:
    url_without_query, _, _ = url.partition("?")
    # torch-fidelity keeps its own download here, so either finds the other's.
    path = Path(torch.hub.get_dir(), "checkpoints", posixpath.basename(url_without_query))
    if path.exists() and matches_checksum_in_name(path, path.name):
        with suppress(InputError):  # a download that was cut short is fetched again
            return _from_file(path, fix)
    try:
        download(url, path)
        return _from_file(path, fix)
    except (OSError, HTTPException) as error:
        raise InputError(f"could not download the Inception weights ({error}); {fix}") from None
    except InputError:
        path.unlink(missing_ok=True)
        raise


def _from_file(path: Path, fix: str) -> nn.Module:
    weights = load(path, fix)
    try:
        # torch-fidelity unpickles its file unchecked, so it gets a copy that holds what passed the check.
        with reseeded(0), torch.device("cpu"):
            return FeatureExtractorInceptionV3(_NAME, _OUTPUTS, feature_extractor_weights_path=serialised(weights))
    except (RuntimeError, TypeError):
        raise InputError(f"{path} does not hold the weights of FID's Inception network; {fix}") from None
