"""DINOv2's features, computed as for FD-DINOv2 (Stein et al., 2023, arXiv:2306.04675)."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.installation import how_to_add
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.cache import cache_entry
from fogda_torch._disk.storage import fingerprint

_REPOSITORIES = {"dinov2": "facebook/dinov2-large", "dinov2_small": "facebook/dinov2-small"}
# The architectures are written here, so nothing but tensors is read from a download or from a user's folder.
_ARCHITECTURES = {
    "dinov2": {"hidden_size": 1024, "num_hidden_layers": 24, "num_attention_heads": 16},  # ViT-L/14
    "dinov2_small": {"hidden_size": 384, "num_hidden_layers": 12, "num_attention_heads": 6},  # ViT-S/14
}
_FILE = "model.safetensors"

_PATCH = 14  # pixels
_TRAINED_GRID = 37  # patches on a side, in the published position embeddings
_GRID = 16  # and in our images, which thus have 224 pixels
_OFFSET = 0.1  # the reference implementation adds this to `_GRID` when it resamples the position embeddings
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_STD = (0.229, 0.224, 0.225)
_IMAGES_AT_A_TIME_ON_CPU = 4  # larger batches are no faster there, and take more memory


class Dinov2Features(nn.Module):
    """An extractor from uint8 images (N, 3, H, W) to the class token after DINOv2's last LayerNorm.

    Args:
        network: transformers' `Dinov2Model`. Its position embeddings are resampled in place.
        fingerprint: that of its weights, by which the cache and runs know whose scores can be compared.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, network: Any, fingerprint: str) -> None:
        super().__init__()
        self.network = network
        self.fingerprint = fingerprint
        # transformers would resample them in every pass, and without the offset. It leaves a 16×16 grid alone.
        embeddings = network.embeddings
        embeddings.position_embeddings = nn.Parameter(_resampled(embeddings.position_embeddings.detach()))
        self.register_buffer("mean", torch.tensor(_IMAGENET_MEAN, dtype=torch.float32)[:, None, None])
        self.register_buffer("std", torch.tensor(_IMAGENET_STD, dtype=torch.float32)[:, None, None])
        self.requires_grad_(False).eval()

    def forward(self, images: Tensor) -> Tensor:
        features = []
        for part in images.split(_IMAGES_AT_A_TIME_ON_CPU) if images.is_cpu else [images]:
            pixels = (_resized(part).float() / 255 - self.mean) / self.std
            # The class token is a view, which would keep all the other tokens alive.
            features.append(self.network(pixel_values=pixels).pooler_output.clone())
        return torch.cat(features)


def _resized(images: Tensor) -> Tensor:
    """uint8 images at the network's size, on their device.

    The protocol's resize is Pillow's. torch's bicubic one rounds differently, which shows in the features.
    """
    size = (_GRID * _PATCH, _GRID * _PATCH)
    channels_last = images.permute(0, 2, 3, 1).cpu().numpy()
    resized = [Image.fromarray(image).resize(size, Image.Resampling.BICUBIC) for image in channels_last]
    return torch.from_numpy(np.array(resized)).to(images.device).permute(0, 3, 1, 2)


def _resampled(positions: Tensor) -> Tensor:
    """The position embeddings (1, 1 + 37², width) for a grid of 16². The first one is the class token's."""
    of_class, of_patches = positions[:, :1], positions[:, 1:]
    grid = of_patches.unflatten(1, (_TRAINED_GRID, _TRAINED_GRID)).permute(0, 3, 1, 2)
    grid = F.interpolate(grid, scale_factor=(_GRID + _OFFSET) / _TRAINED_GRID, mode="bicubic")
    return torch.cat([of_class, grid.flatten(2).transpose(1, 2)], dim=1)


def check_installed(kind: str) -> None:
    """Say how to install the extra, if this extractor needs it and it is missing."""
    if kind in _REPOSITORIES and find_spec("transformers") is None:
        raise InputError(f"{kind} needs transformers, from the dinov2 extra; {how_to_add('dinov2')}")


def dinov2(kind: str, source: str | None, fix: str) -> Dinov2Features:
    """The extractor `dinov2` or `dinov2_small`, with its published weights.

    Args:
        kind: which of the two.
        source: a local `model.safetensors`, or its folder. By default the file is downloaded from huggingface.co.
        fix: what the reader can do if it cannot be loaded. `{file}` stands for the file's description.
    """
    check_installed(kind)
    from safetensors.torch import load_file
    from transformers import Dinov2Model

    fix = fix.format(file=f"{_FILE} from huggingface.co/{_REPOSITORIES[kind]}")
    file = _local_file(source, fix) if source else _downloaded(_REPOSITORIES[kind], fix)
    wrong_file = InputError(f"{file} is damaged, or does not hold the weights of {_REPOSITORIES[kind]}; {fix}")
    try:
        weights = load_file(file)
        # It is taken from the file, since transformers renames the parameters between its releases.
        identity = fingerprint(weights[name] for name in sorted(weights))
        with reseeded(0), torch.device("cpu"), _quiet_transformers():
            loaded: Any = Dinov2Model.from_pretrained(
                None, config=_config(kind), state_dict=weights, output_loading_info=True
            )
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # a damaged file, or one of another model, can fail in many ways
        raise wrong_file from error
    network, found = loaded
    # transformers would leave missing layers random, and drop the registers of the model that has them.
    if found["missing_keys"] or found["unexpected_keys"]:
        raise wrong_file
    return Dinov2Features(network.float(), identity)


def untrained_dinov2(kind: str) -> Dinov2Features:
    """The network with random weights, which is as fast as the real one and needs no download."""
    check_installed(kind)
    from transformers import Dinov2Model

    with reseeded(0), torch.device("cpu"):
        return Dinov2Features(Dinov2Model(_config(kind)), "untrained")


def _config(kind: str) -> Any:
    from transformers import Dinov2Config

    options: dict[str, Any] = {"image_size": _TRAINED_GRID * _PATCH, "patch_size": _PATCH, **_ARCHITECTURES[kind]}
    return Dinov2Config(**options)


def _local_file(source: str, fix: str) -> Path:
    if "://" in source:
        raise InputError(f"DINOv2's weights must be a local folder, and {source} is a URL; {fix}")
    path = Path(source).expanduser()
    file = path if path.is_file() else path / _FILE
    if not file.is_file():
        raise InputError(f"there is no file {file}; {fix}")
    return file


def _downloaded(repository: str, fix: str) -> Path:
    """The file in Hugging Face's cache. It is fetched only if it is not there, so a run never changes its weights."""
    from huggingface_hub import hf_hub_download

    with cache_entry("dinov2"):  # only for its lock, so that one process downloads
        with suppress(OSError):
            return Path(hf_hub_download(repository, _FILE, local_files_only=True))
        try:
            return Path(hf_hub_download(repository, _FILE))
        except Exception as error:  # each release of huggingface_hub has its own HTTP client, with its own errors
            raise InputError(f"could not download {repository} ({type(error).__name__}); {fix}") from error


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Inside the block transformers prints no bar and no table of the keys that it loads. We check those ourselves."""
    from transformers.utils import logging

    with ExitStack() as at_exit:
        at_exit.callback(logging.set_verbosity, logging.get_verbosity())
        logging.set_verbosity_error()
        if logging.is_progress_bar_enabled():
            at_exit.callback(logging.enable_progress_bar)
            logging.disable_progress_bar()
        yield
