"""How a classifier reads the demo's samples, how varied they are, and whether they copy the training digits.

Usage: python -m scripts.experiments.demo_quality RUN [--steps 1500]
"""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fogda_torch.data._batches import as_tensor
from fogda_torch.data._sources import load_data
from fogda_torch.report._markdown import markdown_table
from fogda_torch.runs import load_generator

COUNT = 1000


def classifier(images: Tensor, labels: Tensor, steps: int) -> nn.Module:
    """It shares nothing with the GAN or its scores."""
    layers = [nn.Conv2d(1, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(16, 32, 5), nn.ReLU(), nn.MaxPool2d(2)]
    network = nn.Sequential(*layers, nn.Flatten(), nn.Linear(800, 10))
    optimizer = torch.optim.Adam(network.parameters())
    for batch in torch.randint(len(images), (steps, 32)):
        optimizer.zero_grad()
        F.cross_entropy(network(images[batch]), labels[batch]).backward()
        optimizer.step()
    return network.requires_grad_(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--steps", type=int, default=1500, help="of the classifier's training")
    options = parser.parse_args()
    torch.manual_seed(0)
    digits = load_data("digits")
    images, labels = as_tensor(digits.pixels)[:, :1] / 127.5 - 1, torch.from_numpy(digits.labels)
    held_out, seen = torch.randperm(len(images)).tensor_split([COUNT])
    network, generator = classifier(images[seen], labels[seen], options.steps), load_generator(options.run, "ema")
    asked = labels[held_out]
    samples = generator(torch.randn(COUNT, generator.latent_dim), asked).mean(1, keepdim=True)

    rows = []
    for name, found in (("held-out real digits", images[held_out]), ("EMA samples", samples)):
        sureness, read = network(found).softmax(1).max(1)
        flat = found.flatten(1)
        variety = torch.stack([torch.pdist(flat[asked == digit]).mean() for digit in range(10)]).mean()
        # A real digit's nearest is itself.
        nearest = torch.cdist(flat, images.flatten(1)).kthvalue(1 if found is samples else 2).values
        shares = (f"{share.float().mean():.1%}" for share in (sureness > 0.9, read == asked))
        rows.append([name, *shares, f"{variety:.1f}", f"{nearest.median():.1f}", f"{nearest.min():.1f}"])
    header = ["over 90% sure", "read as asked", "distance within a class", "to the nearest training digit", "least"]
    print(markdown_table(["images", *header], rows))


if __name__ == "__main__":
    main()
