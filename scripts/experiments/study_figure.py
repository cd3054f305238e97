"""The README's figure: how the EMA weights of each method improve in the study on CIFAR-10.

Usage: python -m scripts.experiments.study_figure [--runs docs/study/finals] [--out docs/images/study.png]
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fogda_torch.report._runs import find_runs

METRIC = "efficientnet_fd"
NAMES = {"fogda": "fOGDA-VI (experiment=fast)", "lagda": "LA-GDA (Adam with lookahead)"}


def ema_curves(runs: Path) -> dict[str, NDArray[np.float64]]:
    """For each optimizer, an array of shape (seeds, evaluations, 2) that holds (iteration, efficientnet_fd)."""
    curves = defaultdict(list)
    for run in find_runs([runs]):
        # Iteration 0 is the untrained generator, whose distance would flatten the rest of the plot.
        trained = [(iteration, value) for iteration, value in run.curve("ema", METRIC).items() if iteration > 0]
        curves[run.record["settings"]["optimizer"]["name"]].append(trained)
    return {optimizer: np.array(seeds) for optimizer, seeds in curves.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("docs/study/finals"))
    parser.add_argument("--out", type=Path, default=Path("docs/images/study.png"))
    options = parser.parse_args()

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    curves = ema_curves(options.runs)
    for optimizer, name in NAMES.items():
        iterations, distances = curves[optimizer][0, :, 0], curves[optimizer][:, :, 1]
        low, high = scipy.stats.ttest_1samp(distances, 0).confidence_interval()
        axes.plot(iterations, distances.mean(axis=0), label=name)
        axes.fill_between(iterations, low, high, alpha=0.15)
    axes.set_title(f"A small ResNet GAN on CIFAR-10: mean of {len(distances)} seeds, with 95% intervals", fontsize=11)
    axes.set(xlabel="iteration", ylabel="Fréchet distance on EfficientNet\nfeatures (lower is better)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()
