"""How the scores order digits that the extractor has not seen: as they are, noised, blurred, and with classes lost.

Usage: python -m scripts.experiments.score_ranking [--seen 2500] [--count 230] [--only EXTRACTOR ...]
"""

import argparse
from collections.abc import Sequence

import torch
from torch import Tensor
from torchvision.transforms.functional import gaussian_blur

from fogda_torch._common.seeding import CPU
from fogda_torch._disk.storage import fingerprint
from fogda_torch.data._batches import channels_first
from fogda_torch.data._sources import load_data
from fogda_torch.metrics._extractors import pretrained
from fogda_torch.metrics._proxy import proxy_from, proxy_weights
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.report._markdown import markdown_table

EXTRACTORS = ("efficientnet", "dinov2_small", "proxy", "proxy without labels")


def damaged(images: Tensor, labels: Tensor, count: int) -> dict[str, Tensor]:
    """The sets to score, by title. A distance depends on the number of images, so every set has `count`."""
    held_out = images[:count].float()
    noise = torch.randn(held_out.shape, generator=torch.Generator().manual_seed(0))
    sets = {"held-out": held_out}
    for level in (10, 40, 160):
        sets[f"noise {level}"] = (held_out + level * noise).clamp(0, 255)
    for sigma in (1, 2, 3):
        sets[f"blur {sigma}"] = gaussian_blur(held_out, kernel_size=13, sigma=float(sigma))
    for title, classes in {"5 classes": 5, "2 classes": 2, "1 class": 1}.items():
        sets[title] = images[labels < classes][:count]
    return sets


def scorer_for(name: str, real: Tensor, labels: Tensor) -> Scorer:
    """A scorer with one of the `EXTRACTORS`, which compares with `real`. A proxy also learns from those images."""
    if name == "efficientnet":
        scorer = Scorer(name, pretrained(name), CPU, batch_size=200, extra=["kid", "precision_recall"])
    elif name == "dinov2_small":
        scorer = Scorer(name, pretrained(name), CPU, batch_size=200)
    else:
        known_labels = labels if name == "proxy" else None
        proxy = proxy_from(proxy_weights(real, known_labels, fingerprint([real]), CPU))
        scorer = Scorer("proxy", proxy, CPU, batch_size=200, extra=[])
    scorer.compare_with(real)
    return scorer


def scores_of(images: Tensor, scorer: Scorer) -> dict[str, float]:
    return scorer.score(len(images), lambda part: images[part] / 127.5 - 1)


def ranking(name: str, seen: int, count: int, titles: Sequence[str] = ()) -> dict[str, dict[str, float]]:
    """The scores of the sets with these titles, by default of all, against `seen` of the 5,000 digits."""
    digits = load_data("digits")
    images = channels_first(digits.pixels)
    labels = torch.from_numpy(digits.labels)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    known, unseen = order.tensor_split([seen])
    scorer = scorer_for(name, images[known], labels[known])
    sets = damaged(images[unseen], labels[unseen], count)
    return {title: scores_of(sets[title], scorer) for title in titles or sets}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seen", type=int, default=2500, help="digits that stand for the real set")
    parser.add_argument("--count", type=int, default=230, help="digits in each set; one class has about 250")
    parser.add_argument("--only", nargs="+", choices=EXTRACTORS, default=EXTRACTORS, help="the extractors")
    options = parser.parse_args()

    header = ["digits"]
    rows: dict[str, list[str]] = {}
    for name in options.only:
        found = ranking(name, options.seen, options.count)
        metrics = [metric for metric in found["held-out"] if metric != "proxy_is"]
        suffix = " without labels" if name == "proxy without labels" else ""
        header += [metric + suffix for metric in metrics]
        for title, scores in found.items():
            row = rows.setdefault(title, [title])
            row += [f"{scores[metric]:.3g}" for metric in metrics]
    print(markdown_table(header, list(rows.values())))


if __name__ == "__main__":
    main()
