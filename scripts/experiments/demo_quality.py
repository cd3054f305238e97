"""How a classifier reads the demo's samples, how varied they are, and whether they copy the training digits.

Usage: python -m scripts.experiments.demo_quality RUN [--steps 1500]
"""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fogda_torch.data._batches import channels_first
from fogda_torch.data._sources import load_data
from fogda_torch.report._markdown import markdown_table
from fogda_torch.runs import load_generator

COUNT = 1000  # samples, and held-out digits
SURE = 0.9


def trained_classifier(images: Tensor, labels: Tensor, steps: int) -> nn.Module:
    """A small network that reads digits. It shares nothing with the GAN or its scores."""
    network = nn.Sequential(
        nn.Conv2d(1, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 32, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(32 * 5 * 5, 10),
    )
    optimizer = torch.optim.Adam(network.parameters())
    for batch in torch.randint(len(images), (steps, 32)):
        optimizer.zero_grad()
        F.cross_entropy(network(images[batch]), labels[batch]).backward()
        optimizer.step()
    return network.requires_grad_(False)


def cells(images: Tensor, asked: Tensor, classifier: nn.Module, to_nearest: Tensor) -> list[str]:
    """The figures of images that should show the digits `asked`, and lie `to_nearest` from a training digit."""
    sureness, read = classifier(images).softmax(1).max(1)
    within_classes = [torch.pdist(images[asked == digit].flatten(1)).mean() for digit in range(10)]
    return [
        f"{(sureness > SURE).float().mean():.1%}",
        f"{(read == asked).float().mean():.1%}",
        f"{torch.stack(within_classes).mean():.1f}",
        f"{to_nearest.median():.1f}",
        f"{to_nearest.min():.1f}",
    ]


def distance_to_nearest(images: Tensor, digits: Tensor, rank: int) -> Tensor:
    """From each image to the nearest of the digits, or with `rank=2` to the second nearest."""
    return torch.cdist(images.flatten(1), digits.flatten(1)).kthvalue(rank).values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--steps", type=int, default=1500, help="of the classifier's training")
    options = parser.parse_args()
    torch.manual_seed(0)
    data = load_data("digits")
    digits = channels_first(data.pixels)[:, :1] / 127.5 - 1  # grey, in [−1, 1]
    labels = torch.from_numpy(data.labels)
    held_out, seen = torch.randperm(len(digits)).tensor_split([COUNT])
    classifier = trained_classifier(digits[seen], labels[seen], options.steps)

    real = digits[held_out]
    asked = labels[held_out]
    generator = load_generator(options.run, "ema")
    samples = generator(torch.randn(COUNT, generator.latent_dim), asked).mean(1, keepdim=True)

    rows = [
        # A real digit's nearest is itself.
        ["held-out real digits", *cells(real, asked, classifier, distance_to_nearest(real, digits, rank=2))],
        ["EMA samples", *cells(samples, asked, classifier, distance_to_nearest(samples, digits, rank=1))],
    ]
    header = [
        "over 90% confident",
        "class accuracy",
        "distance within a class",
        "to the nearest training digit",
        "least",
    ]
    print(markdown_table(["images", *header], rows))


if __name__ == "__main__":
    main()
