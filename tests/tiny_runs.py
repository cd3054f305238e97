"""Very small training runs, and ways to look at them."""

import csv
import json

import torch
from torch.testing import assert_close


def tiny(images, **changes):
    """Command-line settings. Two underscores in a name stand for a dot."""
    settings = {
        "data": "images",
        "data.path": images,
        "model.g_width": 2,
        "model.d_width": 2,
        "metrics": "none",
        "metrics.every": 4,
        "iterations": 8,
        "batch_size": 8,
        "d_steps": 2,
        "lr": 0.01,
        "trainer.accelerator": "cpu",
    }
    settings |= {key.replace("__", "."): value for key, value in changes.items()}
    return [f"{key}={value}" for key, value in settings.items()]


def checkpoint(folder, which="last"):
    return torch.load(folder / "checkpoints" / f"{which}.ckpt", weights_only=True)


def record(folder):
    return json.loads((folder / "run.json").read_text())


def rows(folder):
    with (folder / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def assert_same_training(folder, other):
    def state(saved):
        optimizers = [saved[key]["state"] for key in saved if key.endswith(("optimizer", "lookahead"))]
        return [saved[key] for key in ("iteration", "generator", "discriminator", "weights")], optimizers

    assert_close(state(checkpoint(folder)), state(checkpoint(other)), atol=0, rtol=0)


def telling(weights):
    """Without the ResNets' inner biases, which batch norm cancels, or real against fake does.

    Their gradient is rounding, which Adam makes a whole step.
    """
    return {name: value for name, value in weights.items() if not (".conv_" in name and name.endswith("bias"))}
