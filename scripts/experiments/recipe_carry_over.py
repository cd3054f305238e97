"""Whether the recipes of docs/study.md carry over to two other models, with only the learning rate tuned again.

Usage: python -m scripts.experiments.recipe_carry_over IMAGES NAME ... [--tasks dcgan autoencoder] [--jobs 2]

A NAME is that of a trial in `recipe_trials`. Each run adds a row to --scores, and a run that is there is not run again.

The protocol:

1. `dcgan` is the unconditional DCGAN of width 32, trained on CIFAR-10 for as long as a long trial. `autoencoder` is
   examples/autoencoder.py with the recipe's optimizers. It is scored on its reconstructions of the held-out digits.
2. The measure is the final `efficientnet_fd` of the EMA weights. It is infinite for a run that diverges.
3. On seed 101, both learning rates are multiplied by 1/3, 1 and 3, and by further powers of 3 while the best lies
   at an end.
4. The best of those then runs on the seeds 0 to 2.
"""

import argparse
import csv
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from examples import autoencoder
from fogda_torch.cli._hydra import planned_job
from fogda_torch.gan import Adversarial, Averaging
from fogda_torch.metrics import score
from fogda_torch.report._runs import find_runs
from fogda_torch.runs._parts.optimizers import lookahead
from scripts.experiments.recipe_trials import COMMON, TRIALS, player_optimizers, train

METRIC = "efficientnet_fd"
# The learning rates are the trial's times 3**power. Only the autoencoder has a squared error.
COLUMNS = ["task", "name", "power", "seed", METRIC, "seconds", "squared_error"]
TUNING_SEED = 101
SEEDS = [0, 1, 2]
MAX_POWER = 3


def recipe_words(name: str, power: int) -> list[str]:
    """The trial's settings for `train.py`, with its learning rates scaled."""
    words = TRIALS[name].split()
    settings = planned_job(words).settings
    others = [word for word in words if not word.startswith("lr")]
    return [*others, f"lr_g={settings.lr_g * 3**power}", f"lr_d={settings.lr_d * 3**power}"]


def run_dcgan(name: str, power: int, seed: int, options: argparse.Namespace) -> dict[str, float]:
    words = [*COMMON.split(), *recipe_words(name, power), "model=dcgan", "conditional=false", f"seed={seed}"]
    folder = train([*words, *options.set], options.images, options.runs / f"dcgan-{name}-{power}-{seed}")
    (run,) = find_runs([folder])
    if run.diverged:
        return {METRIC: math.inf}
    end = run.record["settings"]["iterations"]
    return {METRIC: run.curve("ema", METRIC)[end], "seconds": run.seconds[end]}


class Autoencoder(autoencoder.Autoencoder):
    """The example's networks, losses, schedule and clipping, with the optimizers that `words` give."""

    def __init__(self, words: list[str], digits: torch.Tensor) -> None:
        settings = planned_job(words).settings
        networks = autoencoder.new_autoencoder(), autoencoder.new_patch_discriminator()
        optimizers = player_optimizers(settings)
        Adversarial.__init__(self, *networks, optimizers, schedule="cosine", clip=5.0, lookahead=lookahead(settings))
        self.adversarial_weight = 0.02
        self.some_digits = digits[:1024]


def run_autoencoder(name: str, power: int, seed: int, options: argparse.Namespace) -> dict[str, float]:
    steps = options.autoencoder_steps
    seen, held_out = autoencoder.load_digits()
    torch.manual_seed(seed)
    module = Autoencoder(["experiment=miniature", f"iterations={steps}", *recipe_words(name, power)], seen)
    trainer = pl.Trainer(max_steps=steps, callbacks=[Averaging()], devices=1, barebones=True)
    start = time.perf_counter()
    try:
        trainer.fit(module, DataLoader(seen, autoencoder.BATCH_SIZE, shuffle=True, drop_last=True))
    except FloatingPointError:
        return {METRIC: math.inf}
    seconds = time.perf_counter() - start
    decoded = module.snapshot("ema").cpu()(held_out)

    options.runs.mkdir(parents=True, exist_ok=True)
    rows = {"held-out digits": held_out, name: decoded}
    autoencoder.draw(rows, str(options.runs / f"autoencoder-{name}-{power}-{seed}.png"))
    found = score(decoded, held_out, metrics="efficientnet", sample_range=(0, 1))
    return {**found, "seconds": seconds, "squared_error": (decoded - held_out).square().mean().item()}


TASKS = {"dcgan": run_dcgan, "autoencoder": run_autoencoder}


def distance(task: str, name: str, power: int, seed: int, options: argparse.Namespace) -> float:
    """The run's result from --scores. If it is not there yet, the run is made first."""
    key = {"task": task, "name": name, "power": str(power), "seed": str(seed)}
    for row in csv.DictReader(options.scores.read_text().splitlines()):
        if key.items() <= row.items():
            return float(row[METRIC])
    found = TASKS[task](name, power, seed, options)
    with options.scores.open("a") as file:
        csv.DictWriter(file, COLUMNS, lineterminator="\n").writerow(key | found)
    return found[METRIC]


def carry_over(task: str, name: str, options: argparse.Namespace) -> str:
    """Tune the learning rate, run the reported seeds, and describe the result in one line."""
    powers = [0, -1, 1]
    while True:
        best = min(powers, key=lambda power: distance(task, name, power, TUNING_SEED, options))
        if min(powers) < best < max(powers) or abs(best) == MAX_POWER:
            break
        powers.append(best + 1 if best > 0 else best - 1)
    distances = [f"{distance(task, name, best, seed, options):.0f}" for seed in SEEDS]
    return f"{task}, {name} at {3**best:.3g} times its learning rate: {METRIC} {', '.join(distances)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("images", type=Path, help="CIFAR-10's training images")
    parser.add_argument("names", nargs="+", choices=TRIALS, metavar="NAME")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--autoencoder-steps", type=int, default=1200)
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--runs", type=Path, default=Path("runs/carry_over"), help="where the runs and samples go")
    parser.add_argument("--scores", type=Path, default=Path("docs/study/carry_over.csv"), help="where the rows go")
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="further settings of the DCGAN's runs"
    )
    options = parser.parse_args()

    if not options.scores.exists():
        options.scores.write_text(",".join(COLUMNS) + "\n")
    tasks, names = zip(*product(options.tasks, options.names))
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as workers:
        for line in workers.map(partial(carry_over, options=options), tasks, names):
            print(line)


if __name__ == "__main__":
    main()
