"""A small classifier that stands in for Inception. Its scores are not FID and IS."""

import sys

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fogda_torch._common.seeding import CPU, reseeded
from fogda_torch._disk.storage import cached, fingerprint
from fogda_torch.gan.internal import fast_layout

# Part of the cache's key: raise it when the training below changes. A run keeps its own copy of the
# weights, so the network itself has to stay loadable.
_VERSION = 1
_BATCH, _EPOCHS, _MOST_STEPS = 64, 6, 2000


class ProxyClassifier(nn.Module):
    """uint8 images (N, 3, H, W) → features (N, 128) and logits (N, classes)."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs, kernel, stride in (
            (3, 32, 4, 2),
            (32, 64, 4, 2),
            (64, 64, 3, 1),
            (64, 128, 4, 2),
        ):
            layers += [nn.Conv2d(inputs, outputs, kernel, stride, 1), nn.BatchNorm2d(outputs), nn.ReLU(True)]
        self.body = nn.Sequential(*layers)
        self.head = nn.Linear(128, classes)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        x = fast_layout(images.float() / 127.5 - 1)
        features = self.body(x).mean((2, 3))
        return features, self.head(features)


def proxy_from(weights: dict[str, Tensor]) -> ProxyClassifier:
    with reseeded(0), CPU:
        network = ProxyClassifier(len(weights["head.bias"]))
    network.load_state_dict(weights)
    return network.requires_grad_(False).eval()


def proxy_weights(images: Tensor, labels: Tensor | None, identity: str, device: torch.device) -> dict[str, Tensor]:
    """The classifier for these images, whose fingerprint is `identity`. It is trained once, and then cached."""
    if labels is not None:
        classes, labels = labels.cpu().unique(return_inverse=True)
        # One class for all, or nearly one for each image, says nothing about the content.
        labels = labels if 2 <= len(classes) <= min(len(images) / 4, 1000) else None
    task = "rotations" if labels is None else fingerprint([labels])
    return cached(f"proxy-{_VERSION}-{identity}-{task}.pt", lambda: _train(images, labels, device))


@torch.enable_grad()
def _train(data: Tensor, labels: Tensor | None, device: torch.device) -> dict[str, Tensor]:
    """Learn the labels or, where there are none, by how many quarter turns an image was rotated."""
    print("Training the proxy classifier, once for this data.", file=sys.stderr)
    steps = min(_MOST_STEPS, max(10, _EPOCHS * len(data) // _BATCH))
    with reseeded(0), CPU:
        network = ProxyClassifier(4 if labels is None else int(labels.max()) + 1).to(device)
        batches = torch.randint(len(data), (steps, _BATCH))
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=5e-3, total_steps=steps)
    for indices in batches:
        images = data[indices]
        if labels is None:
            square = images[..., : min(images.shape[2:]), : min(images.shape[2:])]
            images = torch.cat([part.rot90(turns, (2, 3)) for turns, part in enumerate(square.chunk(4))])
            targets = torch.arange(4, device=CPU).repeat_interleave(_BATCH // 4)
        else:
            targets = labels[indices]
        optimizer.zero_grad()
        F.cross_entropy(network(images.to(device))[1], targets.to(device)).backward()
        optimizer.step()
        schedule.step()
    return network.cpu().state_dict()
