"""The long trials of docs/study.md: further settings for fOGDA-VI and LA-GDA, and SOAP as the base optimizer.

Usage: python -m scripts.experiments.recipe_trials IMAGES [--seed 101] [--only NAME ...] [--jobs 2]

Each trial is one run of `train.py`. When it ends, its run.json and metrics.csv are copied to --scores, where
`fogda report` reads them. A trial that is there is not run again, and one that was stopped resumes from --runs.

The protocol:

1. A trial is the first 4,000 iterations of a run of `experiment=miniature`, which covers the stretch in which
   fOGDA-VI spikes with β₂ = 0.999. Its score is the final `efficientnet_fd` of the EMA weights.
2. Every trial runs on seed 101. The best two of fOGDA-VI, and the best two of LA-GDA, then run on seed 102.
   So does any trial of `la_fogda`, or of SOAP alone, that beats all four.
3. A method's finalist is its trial with the best mean over both seeds. A trial is ruled out if its last weights
   ever score more than 25% worse than at an earlier scoring.
4. fOGDA-VI and LA-GDA get the same number of trials, over Adam and over SOAP.
"""

import argparse
import json
import multiprocessing
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

from pytorch_optimizer import SOAP
from torch import nn
from torch.optim import Optimizer

from fogda_torch import FOGDAVI, cli
from fogda_torch.runs._parts import optimizers
from fogda_torch.runs._settings.schema import Settings

# n and ema_decay are those of the miniature's 6,000 iterations.
COMMON = f"experiment=miniature iterations=4000 n=12 ema_decay={1 - 50 / 6000} metrics.every=1000"

# θ = α/(k + α) with k = step/n depends on α·n alone, up to the rounding of k. So the trials of α are also those of n.
TRIALS = {
    # The first two are the best short trials, but for fOGDA-VI's β₂.
    "fogda": "optimizer=fogda optimizer.betas=[0.5,0.9] lr_g=1.5e-3 lr_d=1.5e-3 alpha=100",
    "lagda": "optimizer=lagda optimizer.betas=[0,0.9] lr=1.5e-3",
    "fogda-soap": "optimizer=fogda optimizer.name=fogda_soap optimizer.betas=[0.5,0.99] lr=1e-3 alpha=25",
    "lagda-soap": "optimizer=lagda optimizer.name=lagda_soap optimizer.betas=[0,0.99] lr=1.5e-3",
    "fogda-alpha-50": "optimizer=fogda optimizer.betas=[0.5,0.9] lr_g=1e-3 lr_d=1e-3 alpha=50",
    "lagda-beta1": "optimizer=lagda optimizer.betas=[0.25,0.9] lr=1.2e-3",
    "fogda-soap-d": "optimizer=fogda optimizer.name=fogda_soap_d optimizer.betas=[0.5,0.9] lr=1.5e-3 alpha=50",
    "lagda-soap-d": "optimizer=lagda optimizer.name=lagda_soap_d optimizer.betas=[0,0.9] lr=1.5e-3",
    "soap": "optimizer=adam optimizer.name=soap optimizer.betas=[0,0.99] lr_g=1e-3 lr_d=1e-3",
    "soap-d": "optimizer=adam optimizer.name=adam_soap_d optimizer.betas=[0,0.9] lr_g=5e-4 lr_d=1.5e-3",
    "fogda-alpha-25": "optimizer=fogda optimizer.betas=[0.5,0.9] lr_g=1.5e-3 lr_d=1.5e-3 alpha=25",
    "lagda-k-10": "optimizer=lagda optimizer.betas=[0,0.9] lr=1.5e-3 optimizer.lookahead_k=10",
    "fogda-fast-d": "optimizer=fogda optimizer.betas=[0.5,0.9] lr_g=1e-3 lr_d=2e-3 alpha=50",
    "lagda-fast-d": "optimizer=lagda optimizer.betas=[0,0.9] lr_g=1e-3 lr_d=2e-3",
    "fogda-beta2": "optimizer=fogda optimizer.betas=[0.5,0.99] lr_g=1e-3 lr_d=1e-3 alpha=50",
    "lagda-beta2": "optimizer=lagda optimizer.betas=[0,0.99] lr=1.2e-3",
    "fogda-soap-high": "optimizer=fogda optimizer.name=fogda_soap optimizer.betas=[0.5,0.99] lr=2e-3 alpha=25",
    "lagda-soap-high": "optimizer=lagda optimizer.name=lagda_soap optimizer.betas=[0,0.99] lr=3e-3",
    "la-fogda": "optimizer=la_fogda optimizer.betas=[0.5,0.9] lr=1.5e-3 alpha=100",
    "la-fogda-high": "optimizer=la_fogda optimizer.betas=[0.5,0.9] lr=2.5e-3 alpha=100",
}

SOAP_PERIOD = 20  # steps between two updates of its eigenbases

_product_optimizers = optimizers.player_optimizers


def soap(params: Iterator[nn.Parameter], lr: float, beta1: float) -> Optimizer:
    """pytorch_optimizer's SOAP, with no weight decay."""
    return SOAP(list(params), lr=lr, betas=(beta1, 0.99), weight_decay=0, precondition_frequency=SOAP_PERIOD)


def player_optimizers(settings: Settings) -> list[Callable[..., Optimizer]]:
    """The product's, with SOAP in place of Adam where `optimizer.name` ends in `soap`, or in `soap_d` for D alone."""

    def over_soap(params: Iterator[nn.Parameter], lr: float) -> Optimizer:
        base = soap(params, lr, settings.optimizer.betas[0])
        return FOGDAVI(base, alpha=settings.alpha, n=settings.n) if settings.optimizer.player == "fogda" else base

    for_generator, for_discriminator = _product_optimizers(settings)
    if settings.optimizer.name.endswith("soap"):
        for_generator = partial(over_soap, lr=settings.lr_g)
    if "soap" in settings.optimizer.name:
        for_discriminator = partial(over_soap, lr=settings.lr_d)
    return [for_generator, for_discriminator]


def train(words: list[str], images: Path, sweep: Path) -> Path:
    """Run `train.py` on one seed, or resume it, with SOAP where the settings name it. Return the run's folder."""
    words = [*words, "metrics.last_iterate=false", "data=images", f"data.path={images}"]
    with (
        mock.patch.object(sys, "argv", ["train.py", *words, f"out_dir={sweep}", "resume=auto"]),
        mock.patch.object(optimizers, "player_optimizers", player_optimizers),
    ):
        cli.train()
    return sweep / "0"


def run_trial(name: str, options: argparse.Namespace) -> None:
    scores = options.scores / f"{name}-{options.seed}"
    if scores.exists():
        return
    words = [*COMMON.split(), *TRIALS[name].split(), f"seed={options.seed}", *options.set]
    keep_scores(train(words, options.images, options.runs / scores.name), scores)


def keep_scores(run: Path, destination: Path) -> None:
    """Copy what `fogda report` reads of a run that has ended, with the data named by its file alone."""
    record = json.loads((run / "run.json").read_text())
    if record["status"] not in ("finished", "diverged"):
        return
    data = record["settings"]["data"]
    data["path"] = Path(data["path"]).name
    destination.mkdir(parents=True)
    (destination / "run.json").write_text(json.dumps(record, indent=2) + "\n")
    shutil.copyfile(run / "metrics.csv", destination / "metrics.csv")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("images", type=Path, help="CIFAR-10's training images, with a folder for each class")
    parser.add_argument("--seed", type=int, default=101)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS), metavar="NAME")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--runs", type=Path, default=Path("runs/trials"), help="where the runs' folders go")
    parser.add_argument("--scores", type=Path, default=Path("docs/study/trials"), help="where their scores are kept")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="further settings of train.py")
    options = parser.parse_args()

    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as workers:
        list(workers.map(partial(run_trial, options=options), options.only))


if __name__ == "__main__":
    main()
