"""The finals of docs/study.md: whole runs of `experiment=miniature`, with the settings of the best long trials.

Usage: python -m scripts.experiments.recipe_finals IMAGES NAME ... [--seeds 0 1 2 3 4] [--jobs 2]

A NAME is that of a trial in `recipe_trials`. As there, a run that has ended is kept in --scores and not run again.
Beside its run.json and metrics.csv it gets evaluation.json, with what `fogda evaluate` gives for its final EMA weights.

The protocol:

1. fOGDA-VI's finalist and LA-GDA's run against the baseline `lagda`, which is LA-GDA as the short trials tuned it.
   If fOGDA-VI's finalist uses SOAP, its best trial over Adam runs too, in case SOAP gains on one metric alone.
2. Each gets 6,000 iterations on the seeds 0 to 4. The runs of a seed share a machine, on which every core is busy.
3. The measures are the final `efficientnet_fd` and `dinov2_small_fd` of the EMA weights. A recipe wins only if the 95%
   interval of its paired difference from the baseline lies below zero for both.
4. Recall and the sample grids are checked for a collapse or for artifacts that the distances miss.
5. SOAP's iterations are slower, and only `efficientnet_fd` is scored during a run. So a run with SOAP also gets
   early.json, with the evaluation after 3,500 iterations, which take it about two thirds of the baseline's time.
   This rule was added after the seeds 0 and 1, which had kept no such checkpoint.
"""

import argparse
import contextlib
import io
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from fogda_torch import cli
from fogda_torch.runs.internal import RunFolder
from scripts.experiments.recipe_trials import TRIALS, keep_scores, train


def evaluation(run: Path, checkpoint: str, extractor: str, options: argparse.Namespace) -> dict[str, Any]:
    """The distance, precision and recall of the run's EMA weights, as `fogda evaluate --json` prints them."""
    words = ["evaluate", str(run), "--weights", "ema", "--metrics", extractor, "--extra", "precision_recall", "--json"]
    words += [
        "--samples",
        str(options.samples),
        "--real-samples",
        str(options.real_samples),
        "--checkpoint",
        checkpoint,
    ]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        cli.main(words)
    return json.loads(printed.getvalue())


def evaluations(run: Path, checkpoint: str, options: argparse.Namespace) -> str:
    """The evaluation with each extractor, as the text of a JSON file."""
    found = {extractor: evaluation(run, checkpoint, extractor, options) for extractor in options.extractors}
    return json.dumps(found, indent=2) + "\n"


def run_final(name: str, seed: int, options: argparse.Namespace) -> None:
    scores = options.scores / f"{name}-{seed}"
    sweep = options.runs / scores.name
    run = sweep / "0"
    if not scores.exists():
        words = ["experiment=miniature", *TRIALS[name].split(), f"seed={seed}", f"keep_every={options.early}"]
        train([*words, *options.set], options.images, sweep)
        if RunFolder(run).read_record()["status"] != "finished":
            keep_scores(run, scores)  # A diverged run is a result too, but it has no final weights.
            return
        # The slow part comes first, so that a run is never kept without it.
        final = evaluations(run, "last", options)
        keep_scores(run, scores)
        (scores / "evaluation.json").write_text(final)

    has_early_checkpoint = (run / f"checkpoints/{options.early:07d}.ckpt").exists()
    if "soap" in name and has_early_checkpoint and not (scores / "early.json").exists():
        (scores / "early.json").write_text(evaluations(run, str(options.early), options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("images", type=Path, help="CIFAR-10's training images, with a folder for each class")
    parser.add_argument("names", nargs="+", choices=TRIALS, metavar="NAME")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4])
    parser.add_argument("--extractors", nargs="+", default=["efficientnet", "dinov2_small"], help="of evaluation.json")
    parser.add_argument("--samples", type=int, default=1000, help="generated images for evaluation.json")
    parser.add_argument("--real-samples", type=int, default=3000, help="real images for evaluation.json")
    parser.add_argument("--early", type=int, default=3500, help="the iteration of early.json")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--runs", type=Path, default=Path("runs/finals"), help="where the runs' folders go")
    parser.add_argument("--scores", type=Path, default=Path("docs/study/finals"), help="where their scores are kept")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="further settings of train.py")
    options = parser.parse_args()

    # Seed by seed, so that an interrupted study has whole pairs.
    names, seeds = zip(*[(name, seed) for seed in options.seeds for name in options.names])
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as workers:
        list(workers.map(partial(run_final, options=options), names, seeds))


if __name__ == "__main__":
    main()
