"""The checks of our metrics, against published values and against torch-fidelity's own code."""

import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path

import torch
import torch_fidelity
from torch import Tensor, nn
from torch.utils.data import Dataset

from fogda_torch._common.devices import full_float32
from fogda_torch._disk.storage import serialised
from fogda_torch.check._results import Check, Finding
from fogda_torch.data.internal import channels_first, cifar10_test_images, load_data
from fogda_torch.metrics.internal import Scorer, pretrained
from fogda_torch.runs.internal import DATA_SETTINGS, Settings

# Of CIFAR-10's training images, from torch-fidelity's README.
PUBLISHED_IS = 11.237
_IS_LIMIT = 0.01
_COMPARED = 1000  # images in each of two sets
_RELATIVE_LIMIT = 1e-3  # between our scores of those and torch-fidelity's
# Of CIFAR-10's test set against its training set, from Table 11 of Stein et al. (2023, arXiv:2306.04675).
PUBLISHED_FD_DINOV2 = 31.07
_FD_DINOV2_LIMIT = 0.01  # relative


class ScoreChecks:
    """The checks of `--scores`: of FD-DINOv2 if the settings choose DINOv2, and else of FID and IS.

    `data.path` and `metrics.weights` may name copies of CIFAR-10 and of the extractor's weights.
    """

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._settings = settings
        self._device = device
        self._kind = settings.metrics.name if settings.metrics.name.startswith("dinov2") else "inception"
        self._cifar10_path = settings.data.path if settings.data.name == "cifar10" else None

    def checks(self) -> Iterator[Check]:
        if self._kind == "inception":
            yield Check("published IS", self._against_published)
            yield Check("torch-fidelity", self._against_torch_fidelity)
        else:
            yield Check("published FD-DINOv2", self._against_published_dinov2)

    @cached_property
    def _extractor(self) -> nn.Module:
        return pretrained(self._kind, self._settings.metrics.weights, "set metrics.weights to a copy of {file}")

    @cached_property
    def _images(self) -> Tensor:
        return channels_first(load_data("cifar10", self._cifar10_path, option_names=DATA_SETTINGS).pixels)

    def _ours(self, fake: Tensor, real: Tensor) -> dict[str, float]:
        scorer = Scorer(self._kind, self._extractor, self._device, self._settings.metrics.batch_size)
        scorer.compare_with(real, use_cache=False)
        return scorer.score(len(fake), lambda part: fake[part])

    def _against_published_dinov2(self) -> Finding:
        if self._kind != "dinov2":
            return Finding(f"there is no published value for {self._kind}; use metrics=dinov2", "skipped")
        test_set = channels_first(cifar10_test_images(self._cifar10_path, DATA_SETTINGS))
        found = self._ours(test_set, real=self._images)["dinov2_fd"]
        text = (
            f"CIFAR-10's test set has {found:.2f}, and Stein et al. publish {PUBLISHED_FD_DINOV2}. We have not run "
            "this check on the original files, so please report its result."
        )
        is_close = abs(found / PUBLISHED_FD_DINOV2 - 1) <= _FD_DINOV2_LIMIT
        return Finding(text, "ok" if is_close else "failed", {"dinov2_fd": found, "published": PUBLISHED_FD_DINOV2})

    def _against_published(self) -> Finding:
        # IS does not depend on the real images, but the scorer needs two for a covariance.
        found = self._ours(self._images, real=self._images[:2])["is"]
        text = f"CIFAR-10's training images have {found:.3f}, and torch-fidelity publishes {PUBLISHED_IS}"
        is_close = abs(found - PUBLISHED_IS) <= _IS_LIMIT
        return Finding(text, "ok" if is_close else "failed", {"is": found, "published": PUBLISHED_IS})

    def _against_torch_fidelity(self) -> Finding:
        count = min(_COMPARED, len(self._images) // 2)
        fake = self._images[:count]
        real = self._images[count : 2 * count]
        ours = self._ours(fake, real)
        theirs = self._theirs(fake, real)
        are_close = all(abs(ours[name] - theirs[name]) <= _RELATIVE_LIMIT * abs(theirs[name]) for name in theirs)
        text = (
            f"on {count:,} images against {count:,} others, our FID and IS are {ours['fid']:.4f} and {ours['is']:.4f}, "
            f"and its own {theirs['fid']:.4f} and {theirs['is']:.4f}"
        )
        return Finding(text, "ok" if are_close else "failed", {"ours": ours, "theirs": theirs})

    def _theirs(self, fake: Tensor, real: Tensor) -> dict[str, float]:
        is_cuda = self._device.type == "cuda"
        on_the_gpu = torch.cuda.device(self._device) if is_cuda else nullcontext()
        with tempfile.TemporaryDirectory() as folder, on_the_gpu, full_float32(self._device):
            # torch-fidelity unpickles its file unchecked, so it gets the weights that we have loaded safely.
            weights = Path(folder, "weights.pth")
            weights.write_bytes(serialised(self._extractor.state_dict()).getbuffer())
            found = torch_fidelity.calculate_metrics(
                input1=_Images(fake),
                input2=_Images(real),
                isc=True,
                fid=True,
                cuda=is_cuda,
                feature_extractor_weights_path=str(weights),
                cache=False,
                save_cpu_ram=True,
                verbose=False,
            )
        return {"fid": found["frechet_inception_distance"], "is": found["inception_score_mean"]}


class _Images(Dataset[Tensor]):
    """A stack of images, in the form that torch-fidelity takes."""

    def __init__(self, images: Tensor) -> None:
        self._images = images

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> Tensor:
        return self._images[index].contiguous()
