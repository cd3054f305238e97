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
_BATCH = 64
_EPOCHS = 6
_MIN_STEPS = 10
_MAX_STEPS = 2000
_PEAK_LEARNING_RATE = 5e-3
_MAX_CLASSES = 1000
_MIN_IMAGES_PER_CLASS = 4  # on average
_ROTATIONS = 4


class ProxyClassifier(nn.Module):
    """An extractor from uint8 images (N, 3, H, W) to features (N, 128) and logits (N, classes)."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *_block(3, 32, kernel=4, stride=2),
            *_block(32, 64, kernel=4, stride=2),
            *_block(64, 64, kernel=3, stride=1),
            *_block(64, 128, kernel=4, stride=2),
        )
        self.head = nn.Linear(128, classes)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        x = fast_layout(images.float() / 127.5 - 1)
        features = self.body(x).mean((2, 3))
        return features, self.head(features)


def _block(inputs: int, outputs: int, kernel: int, stride: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, kernel, stride, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


def proxy_from(weights: dict[str, Tensor]) -> ProxyClassifier:
    """A frozen classifier with these weights, on the CPU."""
    with reseeded(0), CPU:
        network = ProxyClassifier(classes=len(weights["head.bias"]))
    network.load_state_dict(weights)
    return network.requires_grad_(False).eval()


def proxy_weights(images: Tensor, labels: Tensor | None, identity: str, device: torch.device) -> dict[str, Tensor]:
    """The weights of a classifier for these images. It is trained once, and then cached.

    Args:
        images: (N, 3, H, W) uint8.
        labels: what it learns. Without useful ones, it learns by how many quarter turns an image was rotated.
        identity: the images' fingerprint.
        device: where it is trained.
    """
    classes = None if labels is None else _useful_classes(labels, len(images))
    task = "rotations" if classes is None else fingerprint([classes])
    return cached(f"proxy-{_VERSION}-{identity}-{task}.pt", lambda: _train(images, classes, device))


def _useful_classes(labels: Tensor, image_count: int) -> Tensor | None:
    """The labels counted from 0. One class for all, or nearly one for each image, says nothing, and gives `None`."""
    distinct, classes = labels.cpu().unique(return_inverse=True)
    most = min(image_count / _MIN_IMAGES_PER_CLASS, _MAX_CLASSES)
    return classes if 2 <= len(distinct) <= most else None


@torch.enable_grad()
def _train(images: Tensor, classes: Tensor | None, device: torch.device) -> dict[str, Tensor]:
    print("Training the proxy classifier, once for this data.", file=sys.stderr)
    steps = _EPOCHS * len(images) // _BATCH
    steps = min(max(steps, _MIN_STEPS), _MAX_STEPS)
    class_count = _ROTATIONS if classes is None else int(classes.max()) + 1
    with reseeded(0), CPU:
        network = ProxyClassifier(class_count).to(device)
        batches = torch.randint(len(images), (steps, _BATCH))
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=_PEAK_LEARNING_RATE, total_steps=steps)

    for indices in batches:
        if classes is None:
            inputs, targets = _rotated(images[indices])
        else:
            inputs = images[indices]
            targets = classes[indices]
        optimizer.zero_grad()
        _, logits = network(inputs.to(device))
        F.cross_entropy(logits, targets.to(device)).backward()
        optimizer.step()
        schedule.step()
    return network.cpu().state_dict()


def _rotated(batch: Tensor) -> tuple[Tensor, Tensor]:
    """The batch cut to squares, with its k-th quarter rotated by k quarter turns; and each image's k."""
    side = min(batch.shape[2:])
    quarters = batch[..., :side, :side].chunk(_ROTATIONS)
    rotated = torch.cat([quarter.rot90(turns, (2, 3)) for turns, quarter in enumerate(quarters)])
    turns = torch.arange(_ROTATIONS, device=CPU).repeat_interleave(len(batch) // _ROTATIONS)
    return rotated, turns
