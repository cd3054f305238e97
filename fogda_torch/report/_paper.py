"""The paper's own figures, for runs that repeat its experiment."""

from typing import Any

from fogda_torch.report._groups import Group, Section
from fogda_torch.report._markdown import MISSING
from fogda_torch.report._runs import ReportedRun

_COLUMNS = ("last", "uniform", "ema", "ema_slow")
# Table 1 of Sedlmayer, Nguyen and Boț (2023), in the order of _COLUMNS: each run's best score, over 5 runs.
FIGURES = {
    "fid": {
        "fogda": ("18.49 ± 1.09", "17.38 ± 1.69", "18.51 ± 1.13", "–"),
        "lagda": ("16.7 ± 0.67", "16.02 ± 0.84", "16.84 ± 0.71", "15.31 ± 1.27"),
    },
    "is": {
        "fogda": ("7.82 ± 0.07", "8.7 ± 0.15", "8.1 ± 0.15", "–"),
        "lagda": ("7.88 ± 0.08", "8.76 ± 0.19", "8.29 ± 0.07", "8.59 ± 0.1"),
    },
}
RUNS = 5
NOTE = (
    "Rows marked as the paper's are quoted from Table 1 of Sedlmayer, Nguyen and Boț (2023), and were not computed "
    "here. It scored with the original implementations of FID and IS, so small differences are to be expected."
)

_INCEPTION_FILE = "weights-inception-2015-12-05-6726825d.pth"
_SHARED: dict[str, Any] = {
    "iterations": 500_000,
    "batch_size": 128,
    "d_steps": 5,
    "accumulate": 1,
    "clip": None,
    "changed": None,
    "schedule": "constant",
    "ema_decay": 0.9999,
    "conditional": False,
    "augment": [],
    "init_from": None,
    "optimizer.betas": [0, 0.9],
    "loss.name": "hinge",
    "loss.r1": 0,
    "loss.r2": 0,
    "loss.gp": 0,
    "data.name": "cifar10",
    "data.size": 32,
    "model.name": "paper",
    "model.g_width": 256,
    "model.d_width": 128,
    "model.latent_dim": 128,
    "metrics.name": "inception",
    "metrics.every": 10_000,
    "metrics.samples": 50_000,
    "metrics.real_samples": None,
}
_RECIPES = {
    "fogda": {
        **_SHARED,
        "optimizer.player": "fogda",
        "optimizer.lookahead": False,
        "alpha": 100,
        "n": 1000,
        "lr_g": 1e-4,
        "lr_d": 1e-4,
    },
    "lagda": {
        **_SHARED,
        "optimizer.player": "adam",
        "optimizer.lookahead": True,
        "optimizer.lookahead_k": 5,
        "optimizer.lookahead_alpha": 0.5,
        "optimizer.lookahead_outer_k": None,
        "ema_slow_decay": None,
        "lr_g": 2e-4,
        "lr_d": 2e-4,
    },
}


def row_beside(section: Section, group: Group, metric: str) -> list[object] | None:
    """The paper's row for a table of best scores, if these runs are one of its two recipes, scored with Inception."""
    is_float32 = str(group.recipe.get("trainer.precision", 32)) in ("32", "32-true")
    if metric not in FIGURES or section.scorer["kind"] != "inception" or not is_float32:
        return None
    if not all(map(_has_published_inception, group.runs)):
        return None
    for method, recipe in _RECIPES.items():
        if recipe.items() <= group.recipe.items():
            figures = dict(zip(_COLUMNS, FIGURES[metric][method]))
            cells = [figures.get(kind, MISSING) for kind in section.kinds]
            return [f"the paper's {method}, not computed here", RUNS, *cells]
    return None


def _has_published_inception(run: ReportedRun) -> bool:
    source = run.record["settings"]["metrics"]["weights"]
    return source is None or source.endswith(_INCEPTION_FILE)
