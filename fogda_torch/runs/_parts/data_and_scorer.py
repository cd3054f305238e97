"""What a run trains on and is scored with."""

from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import one_of
from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch._common.seeding import CPU, seeded_generator
from fogda_torch._disk.storage import load
from fogda_torch.data.internal import SOURCES, ImageSet, Options, channels_first, load_data
from fogda_torch.metrics.internal import Scorer, pretrained, proxy_from, proxy_weights
from fogda_torch.runs._settings.option_names import DATA_SETTINGS
from fogda_torch.runs._settings.schema import Settings

_WITHOUT_WEIGHTS = (
    "set metrics.weights to a copy of {file}, use metrics=efficientnet or metrics=proxy (other metrics, which need "
    "no download), or use metrics=none"
)


class DataAndScorer:
    """A run's data and scorer, each loaded when it is first needed.

    Args:
        settings: the run's.
        device: where the extractor works.
        saved_proxy: where the run keeps its proxy classifier, once it has one.
        without_weights: what the user can do if the extractor's weights cannot be loaded.
    """

    def __init__(
        self, settings: Settings, device: torch.device, saved_proxy: Path, without_weights: str = _WITHOUT_WEIGHTS
    ) -> None:
        self._settings = settings
        self._device = device
        self._saved_proxy = saved_proxy
        self._without_weights = without_weights

    @cached_property
    def data(self) -> ImageSet:
        data = self._settings.data
        source = one_of("data.name", data.name, SOURCES)
        value_range = None
        if data.range:
            black, white = data.range
            value_range = (black, white)
        options = Options(data.size, value_range, data.skip_unreadable, data.decoder)
        with explaining_out_of_memory("data.size, or use smaller image files"):
            return load_data(source, data.path, options, DATA_SETTINGS)

    @cached_property
    def images(self) -> Tensor:
        """The whole set, (N, 3, size, size) uint8. Nothing may write to it."""
        return channels_first(self.data.pixels)

    @cached_property
    def labels(self) -> Tensor | None:
        """Each image's class, if the set has classes."""
        if self.data.labels is None:
            return None
        return torch.from_numpy(self.data.labels)

    @cached_property
    def extractor(self) -> nn.Module:
        """The network whose features are scored."""
        metrics = self._settings.metrics
        if metrics.name != "proxy":
            return pretrained(metrics.name, metrics.weights, self._without_weights)
        # Training it again on another machine would give another extractor.
        if self._saved_proxy.exists():
            weights = load(self._saved_proxy, fix="restore it from a copy of the run")
        else:
            weights = proxy_weights(self.images, self.labels, self.data.fingerprint, self._device)
        return proxy_from(weights)

    def scorer(self, statistics: Path | None = None) -> Scorer:
        """A scorer that compares with the run's images, or else with a file of published `statistics`."""
        metrics = self._settings.metrics
        scorer = Scorer(metrics.name, self.extractor, self._device, metrics.batch_size, metrics.extra)
        with explaining_out_of_memory("metrics.batch_size"):
            if statistics is not None:
                scorer.compare_with_file(statistics)
            elif metrics.real_samples is not None and metrics.real_samples < len(self.images):
                scorer.compare_with(fixed_subset(self.images, metrics.real_samples, "real samples"))
            else:
                scorer.compare_with(self.images, self.data.fingerprint)
        scorer.check_memory(metrics.samples, self._settings.model.latent_size, "metrics.samples (--samples)")
        return scorer


def fixed_subset(images: Tensor, count: int, purpose: str) -> Tensor:
    """A random subset that depends on no run's seed, in the images' order. The first ones may all be of one class."""
    shuffled = torch.randperm(len(images), generator=seeded_generator(0, purpose), device=CPU)
    return images[shuffled[:count].sort().values]
