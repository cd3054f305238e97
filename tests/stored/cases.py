"""What the stored files hold. The release that is being pinned writes them, from a checkout of its commit:

PYTHONPATH=CHECKOUT python tests/stored/cases.py tests/stored/format-N
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from fogda_torch import FOGDAVI, LookaheadMinmax, cli
from fogda_torch.constraints import Box, Simplex

OPTIMIZERS = {
    "defaults": FOGDAVI,
    "growing k": lambda params: FOGDAVI(params, lr=0.05, alpha=5, n=2),
    "options": lambda params: FOGDAVI(params, 0.05, (0.5, 0.99), weight_decay=0.1, amsgrad=True, n=3),
    "adamw": lambda params: FOGDAVI(params, 0.05, weight_decay=0.1, decoupled_weight_decay=True, maximize=True, n=3),
    "box": lambda params: FOGDAVI(params, lr=0.05, n=3, constraint=Box(0, 0.5)),
    "simplex": lambda params: FOGDAVI(params, lr=0.05, n=3, constraint=Simplex()),
    "sgd": lambda params: FOGDAVI(torch.optim.SGD(params, lr=0.05, momentum=0.5), alpha=5, n=1),
    "rmsprop": lambda params: FOGDAVI(torch.optim.RMSprop(params, lr=0.01), alpha=5, n=2),
    "lookahead": lambda params: LookaheadMinmax(params, k=3),
}
SAVED_AT = 4
END = 11

_TINY = "model.g_width=2 model.d_width=2 model.latent_dim=2 batch_size=8 trainer.accelerator=cpu"
_OWN = f"{_TINY} data=images data.path=images.npz metrics=none d_steps=2 n=2 lr=1e-3"
RUNS = {
    **{name: f"{_OWN} optimizer={name}" for name in ("fogda", "lagda", "adam", "la_fogda")},
    "demo": f"experiment=demo {_TINY} metrics.samples=20",
    # From format 2 on:
    "extra_adam": f"{_OWN} optimizer=extra_adam model=dcgan loss=nonsaturating loss.r1=1",
    "recipes": f"{_OWN} optimizer=optimistic_adam model=dcgan conditional=true augment=[flip,color] loss=wgan_gp",
    "recommended": f"{_TINY} data=images data.path=images.npz metrics=none experiment=recommended model=dcgan",
}
RUN_SAVED_AT = 3
RUN_END = 6


def start():
    values = torch.arange(9, dtype=torch.float64).cos().abs()
    return [values[:3].clone().requires_grad_(), values[3:].view(2, 3).clone().requires_grad_()]


def advance(params, optimizer, steps):
    for _ in range(steps):
        for param in params:
            param.grad = param.detach().roll(1, -1) - param.detach().roll(-1, -1) + 0.1 * param.detach()
            if isinstance(optimizer, LookaheadMinmax):
                param.data -= 0.1 * param.grad
        optimizer.step()
    return [param.detach().clone() for param in params]


def write_images(path):
    """44 images in two classes: no multiple of the tests' batch, so that epochs have a remainder."""
    labels = np.arange(44) % 2
    pixels = np.random.default_rng(0).integers(0, 128, (44, 32, 32, 3)) + 127 * labels[:, None, None, None]
    np.savez(path, images=pixels.astype(np.uint8), labels=labels)


def _record_optimizers(out):
    found = {}
    for name, build in OPTIMIZERS.items():
        params = start()
        unbroken = start()
        optimizer = build(params)
        found[name] = {"params": advance(params, optimizer, SAVED_AT), "state": optimizer.state_dict()}
        found[name]["end"] = advance(unbroken, build(unbroken), END)
    torch.save(found, out / "states.pt")


def _record_runs(out):
    from fogda_torch.runs._settings import schema

    # The stored paths stay relative, so that they name no machine.
    schema.os = type("os", (), {"path": type("path", (), {"abspath": str, "expanduser": str})})
    write_images("images.npz")
    reached = {}
    for name, settings in RUNS.items():
        sys.argv = ["train.py", *settings.split(), f"iterations={RUN_SAVED_AT}", f"out_dir={name}"]
        cli.train()
        shutil.copytree(name, f"{name}-whole")
        sys.argv = ["train.py", f"resume={name}-whole", f"iterations={RUN_END}"]
        cli.train()
        cli.main(["sample", name, "--weights", "ema", "--count", "2", "--out", "samples.npy"])
        end = torch.load(f"{name}-whole/checkpoints/last.ckpt", weights_only=True)
        reached[name] = {key: end[key] for key in ("weights", "discriminator")}
        reached[name]["samples"] = torch.from_numpy(np.load("samples.npy"))
        needless = shutil.ignore_patterns("tensorboard", "samples", ".*", "best*", "*.png")
        shutil.copytree(name, out / "runs" / name, ignore=needless)
    torch.save(reached, out / "reached.pt")


if __name__ == "__main__":
    import stock

    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        _record_optimizers(target)
        _record_runs(target)
        stock.record(target)
