"""For two ranks under torchrun: a run and a branch of it for each optimizer, in one pair of processes."""

import sys

import pytest
import torch.distributed as dist

from fogda_torch.cli import train
from tests.runs.quick_train import shorten_snapshots

OPTIMIZERS = ["fogda", "lagda", "adam", "la_fogda", "extra_adam", "optimistic_adam"]

if __name__ == "__main__":
    shorten_snapshots(pytest.MonkeyPatch())
    settings = sys.argv[1:]
    for name in OPTIMIZERS:
        whole = [*settings, f"optimizer={name}", f"out_dir={name}"]
        for words in (whole, [f"resume={name}/checkpoints/0000002.ckpt", f"out_dir={name}-branch"]):
            sys.argv[1:] = words
            train()
            dist.barrier()
