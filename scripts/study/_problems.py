"""One recipe on one problem, in a worker process."""

import contextlib
import functools
import io
import math
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import torch
from torch.optim import Optimizer

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam, cli
from fogda_torch.runs._outputs.rescoring import evaluate
from fogda_torch.runs._parts import optimizers
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.saved import SavedRun
from scripts.study import _ring
from scripts.study._recipes import Recipe
from scripts.study._remedies import Damped

KINDS = ("ema", "last")
_OTHERS = {"extra_adam": ExtraAdam, "optimistic_adam": OptimisticAdam}

Scores = dict[str, list[float]]  # for each kind of weights, one for each seed


@dataclass(frozen=True)
class Problem:
    name: str
    metric: str
    gradients: int  # of each player in one run
    first_rate: float
    tuning_seeds: Sequence[int]
    seeds: Sequence[int]  # for the three leading methods
    other_seeds: Sequence[int]  # for the other methods
    rate_seeds: Sequence[int]  # at a third and at three times the rate
    images: Path | None = None
    overrides: Sequence[str] = ()


def run(problem: Problem, recipe: Recipe, seeds: Sequence[int], out: Path) -> Scores:
    torch.set_num_threads(1)
    return _on_ring(problem, recipe, seeds) if problem.images is None else _on_images(problem, recipe, *seeds, out)


def grid_file(out: Path, recipe: Recipe, seed: int) -> Path:
    return out / f"{recipe} seed={seed}.png".replace(" ", "_")


def _fogda(recipe: Recipe, n: int) -> Callable[..., Optimizer]:
    if (shares := (recipe.extrapolation, recipe.difference)) == (1, 1):
        return functools.partial(FOGDAVI, alpha=recipe.alpha, n=n)
    return functools.partial(Damped, alpha=recipe.alpha, n=n, extrapolation=shares[0], difference=shares[1])


def _on_ring(problem: Problem, recipe: Recipe, seeds: Sequence[int]) -> Scores:
    s = recipe.settings(problem.gradients)
    kind = _OTHERS.get(recipe.optimizer, functools.partial(torch.optim.Adam, fused=True))
    kind = _fogda(recipe, s["n"]) if recipe.optimizer == "fogda" else kind
    makers = tuple(functools.partial(kind, lr=s[key], betas=recipe.betas) for key in ("lr_g", "lr_d"))
    slow = functools.partial(LookaheadMinmax, k=recipe.lookahead_k, alpha=recipe.lookahead_alpha)
    length = (s["iterations"], s.get("schedule", "constant"), s.get("decay_start", 0), s["ema_decay"])
    return _ring.train(makers, slow if recipe.optimizer == "lagda" else None, seeds, *length)


def _on_images(problem: Problem, recipe: Recipe, seed: int, out: Path) -> Scores:
    settings = recipe.settings(problem.gradients) | {"seed": seed, "data.path": problem.images}
    words = [f"{key}={str(value).replace(', ', ',')}" for key, value in settings.items()]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(
            sys,
            "argv",
            ["train.py", "experiment=study_dcgan", *words, *problem.overrides, "metrics=none", f"out_dir={folder}"],
        ),
        mock.patch.dict(optimizers.PLAYERS, fogda=lambda run: _fogda(recipe, run.n)),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(said := io.StringIO()),
    ):
        try:
            cli.train()
        except SystemExit as stop:
            if stop.code != 3:
                raise RuntimeError(said.getvalue()) from None
            return dict.fromkeys(KINDS, (math.inf,))
        saved = SavedRun(Path(folder))
        out.mkdir(parents=True, exist_ok=True)
        shutil.copy(RunFolder(Path(folder)).grid_file("ema", saved.iteration), grid_file(out, recipe, seed))
        scores = evaluate(saved, list(KINDS), {"metrics.name": problem.metric.removesuffix("_fd")}, None)["scores"]
    return {kind: [scores[kind][problem.metric]] for kind in KINDS}
