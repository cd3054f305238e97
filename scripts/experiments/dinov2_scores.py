"""DINOv2's distance on small sets of CIFAR-10, and the effect of the offset in its position embeddings.

Usage: python -m scripts.experiments.dinov2_scores IMAGES [--run RUN] [--metrics dinov2] [--count 500] [--offset]
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from fogda_torch._common.devices import default_device, full_float32
from fogda_torch.data._batches import channels_first
from fogda_torch.data._sources import load_data
from fogda_torch.metrics import _dinov2, score
from fogda_torch.metrics._extractors import pretrained
from fogda_torch.runs import load_generator


def samples_of(run: Path, count: int) -> Tensor:
    """Images from the run's EMA weights, with as many of each class."""
    generator = load_generator(run, "ema")
    latents = torch.randn(count, generator.latent_dim, generator=torch.Generator().manual_seed(0))
    if not generator.class_names:
        return generator(latents)
    return generator(latents, torch.arange(count) % len(generator.class_names))


def print_effect_of_offset(kind: str, first: Tensor, second: Tensor) -> None:
    """Compare the protocol's features with those of transformers' own resampling, which has no offset."""
    device = default_device()
    features = {}
    for offset in (_dinov2._OFFSET, 0):
        _dinov2._OFFSET = offset
        extractor = pretrained(kind).to(device)
        with full_float32(device):
            features[offset] = torch.cat([extractor(part.to(device)) for part in torch.cat([first, second]).split(50)])
        distance = score(*features[offset].chunk(2), metrics=lambda rows: rows)["feature_fd"]
        print(f"offset {offset}: {kind}_fd {distance:.2f}", flush=True)
    ours, theirs = features.values()
    percent = 100 * (ours - theirs).norm(dim=1) / ours.norm(dim=1)
    print(f"Without the offset, features move by {percent.mean():.3g}% of their length, at most {percent.max():.3g}%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", help="CIFAR-10's training images")
    parser.add_argument("--run", type=Path, help="a run that was trained on them")
    parser.add_argument("--metrics", choices=("dinov2", "dinov2_small"), default="dinov2")
    parser.add_argument("--count", type=int, default=500, help="images in each set")
    parser.add_argument("--offset", action="store_true", help="measure the effect of the offset instead")
    options = parser.parse_args()

    images = channels_first(load_data("images", options.images).pixels)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    real, others = images[order[: 2 * options.count]].chunk(2)
    if options.offset:
        print_effect_of_offset(options.metrics, others, real)
        return
    print("other real images:", score(others, real, metrics=options.metrics), flush=True)
    if options.run:
        fake = samples_of(options.run, options.count)
        print("the run's samples:", score(fake, real, metrics=options.metrics, sample_range=(-1, 1)))


if __name__ == "__main__":
    main()
