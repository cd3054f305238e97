"""A stored sweep of two seeds. The release that is being pinned writes it, from a checkout of its commit:

PYTHONPATH=CHECKOUT python tests/stored/sweeps.py tests/stored/format-N METRICS

METRICS is `efficientnet`, or `none` for the first release, which lacks that extractor.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from fogda_torch import cli

SETTINGS = (
    "optimizer=la_fogda model.g_width=2 model.d_width=2 model.latent_dim=2 batch_size=8 trainer.accelerator=cpu "
    "data=images d_steps=2 n=2 lr=1e-3 optimizer.lookahead_k=2 metrics.samples=20 metrics.every=3"
)
SAVED_AT = 3
END = 5


def _record(out, metrics):
    schema = next(module for name, module in sys.modules.items() if name.startswith("fogda") and _has_paths(module))
    # The stored paths stay relative, so that they name no machine.
    schema.os = type("os", (), {"path": type("path", (), {"abspath": str, "expanduser": str})})
    labels = np.arange(44) % 2
    pixels = np.random.default_rng(0).integers(0, 128, (44, 32, 32, 3)) + 127 * labels[:, None, None, None]
    np.savez("images.npz", images=pixels.astype(np.uint8), labels=labels)  # those of cases.write_images

    words = [*SETTINGS.split(), f"metrics={metrics}", "data.path=images.npz", "out_dir=sweep"]
    sys.argv = ["train.py", "-m", *words, "seed=0,1", f"iterations={SAVED_AT}"]
    cli.train()
    needless = shutil.ignore_patterns("tensorboard", "samples", ".*", "best*", "*.png", "*.log", "multirun.yaml")
    shutil.copytree("sweep", out / "sweep", ignore=needless)
    sys.argv = ["train.py", "resume=sweep/1", f"iterations={END}"]
    cli.train()
    end = torch.load("sweep/1/checkpoints/last.ckpt", weights_only=True)
    torch.save({key: end[key] for key in ("weights", "discriminator")}, out / "sweep-reached.pt")


def _has_paths(module):
    return hasattr(module, "Settings") and hasattr(module, "os") and module.Settings.__module__ == module.__name__


if __name__ == "__main__":
    import pkgutil

    import fogda_torch

    # The module of the settings has moved between releases.
    for found in pkgutil.walk_packages(fogda_torch.__path__, "fogda_torch."):
        __import__(found.name)
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        _record(target, metrics=sys.argv[2])
