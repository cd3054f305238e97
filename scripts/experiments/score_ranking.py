"""How the scores order digits that the extractor has not seen: as they are, noised, blurred, and with classes lost.

Usage: python -m scripts.experiments.score_ranking [--seen 2500] [--count 230]
"""

import argparse

import torch
from torch import Tensor
from torchvision.transforms.functional import gaussian_blur

from fogda_torch._common.seeding import CPU
from fogda_torch._disk.storage import fingerprint
from fogda_torch.data._batches import as_tensor
from fogda_torch.data._sources import load_data
from fogda_torch.metrics._proxy import proxy_from, proxy_weights
from fogda_torch.metrics._scorer import Scorer, pretrained
from fogda_torch.report._markdown import markdown_table

EXTRACTORS = ("efficientnet", "proxy", "proxy without labels")


def damaged(images: Tensor, labels: Tensor, count: int) -> dict[str, Tensor]:
    """The distance depends on the number of images, so every set has `count`."""
    held_out = images[:count].float()
    noise = torch.randn(held_out.shape, generator=torch.Generator().manual_seed(0))
    return {
        "held-out": held_out,
        **{f"noise {level}": (held_out + level * noise).clamp(0, 255) for level in (10, 40, 160)},
        **{f"blur {sigma}": gaussian_blur(held_out, 13, float(sigma)) for sigma in (1, 2, 3)},
        **{f"{kept} class{'es' * (kept > 1)}": images[labels < kept][:count] for kept in (5, 2, 1)},
    }


def ranking(name: str, seen: int, count: int) -> dict[str, dict[str, float]]:
    """The scores of each set against `seen` of the 5,000 digits, which are also what a proxy learns from."""
    digits = load_data("digits")
    images, labels = as_tensor(digits.pixels), torch.from_numpy(digits.labels)
    known, unseen = torch.randperm(len(images), generator=torch.Generator().manual_seed(0)).tensor_split([seen])
    real, kind = images[known], name.partition(" ")[0]
    if kind == "proxy":
        extractor = proxy_from(proxy_weights(real, labels[known] if name == kind else None, fingerprint([real]), CPU))
    else:
        extractor = pretrained(kind)
    scorer = Scorer(kind, extractor, CPU, batch_size=200, extra=["kid", "precision_recall"] * (kind != "proxy"))
    scorer.compare_with(real)
    sets = damaged(images[unseen], labels[unseen], count)
    return {title: scorer.score(len(x), lambda part, x=x: x[part] / 127.5 - 1) for title, x in sets.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seen", type=int, default=2500, help="digits that stand for the real set")
    parser.add_argument("--count", type=int, default=230, help="digits in each set; one class has about 250")
    options = parser.parse_args()
    found = {name: ranking(name, options.seen, options.count) for name in EXTRACTORS}
    columns = [(name, metric) for name in found for metric in found[name]["held-out"] if metric != "proxy_is"]
    header = [metric + name.removeprefix("proxy") * (name != "efficientnet") for name, metric in columns]
    rows = [[title, *(f"{found[name][title][metric]:.3g}" for name, metric in columns)] for title in found["proxy"]]
    print(markdown_table(["digits", *header], rows))


if __name__ == "__main__":
    main()
