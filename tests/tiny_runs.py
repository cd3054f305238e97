"""Very small training runs, and ways to look at them."""

import csv
import json

import torch
from torch.testing import assert_close


def tiny(images, **changes):
    """The command line of a run that takes a moment, with `changes` put in. Two underscores stand for a dot."""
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
    for name, value in changes.items():
        settings[name.replace("__", ".")] = value
    return [f"{key}={value}" for key, value in settings.items()]


def checkpoint(folder, which="last"):
    """The content of a run's `last` or `best` checkpoint."""
    return torch.load(folder / "checkpoints" / f"{which}.ckpt", weights_only=True)


def record(folder):
    """The content of a run's run.json."""
    return json.loads((folder / "run.json").read_text())


def rows(folder):
    """The rows of a run's metrics.csv, as dicts of text."""
    with (folder / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def score(folder, iteration, weights, metric):
    """One value from a run's metrics.csv."""
    values = {(int(row["iteration"]), row["weights"], row["metric"]): row["value"] for row in rows(folder)}
    return float(values[iteration, weights, metric])


def files_in(folder):
    """The content of every file below a folder, by its path from there."""
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_same_training(folder, other):
    """Two runs have reached the same networks, averages and optimizer states, bit for bit."""
    assert_close(_training_state(folder), _training_state(other), atol=0, rtol=0)


def _training_state(folder):
    saved = checkpoint(folder)
    state = {key: saved[key] for key in ("iteration", "generator", "discriminator", "weights")}
    for key in saved:
        if key.endswith(("optimizer", "lookahead")):
            state[key] = saved[key]["state"]
    return state


def telling(weights):
    """The weights that can be compared between two runs whose rounding differs.

    That leaves out the ResNets' inner biases, which batch norm cancels, or real against fake does. Their gradient is
    rounding, which Adam makes a whole step.
    """
    return {name: value for name, value in weights.items() if not _is_inner_bias(name)}


def _is_inner_bias(name):
    return ".conv_" in name and name.endswith("bias")
