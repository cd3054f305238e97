"""The study's search, ledger and page, at a size that takes seconds."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from fogda_torch.runs._settings.schema import flattened
from scripts.study import _problems, _ring
from scripts.study.__main__ import problems
from scripts.study._ledger import Ledger
from scripts.study._page import publish, tables
from scripts.study._protocol import carry_out
from scripts.study._recipes import TUNED, Recipe, best, is_inside, search
from scripts.study._remedies import Damped
from tests.processes import ROOT
from tests.tiny_runs import record, tiny


@pytest.mark.parametrize("method", TUNED)
@pytest.mark.parametrize("ideal", [2e-4, 2e-3, 1e-2])
def test_every_method_gets_as_many_trials_and_ends_inside_its_range(method, ideal):
    trials = search(method, 1e-3, lambda recipe: abs(math.log(recipe.lr / ideal)))
    assert (len(trials), is_inside(trials)) == (13, True)
    assert ideal / 1.8 < best(trials).lr < ideal * 1.8


def test_the_overlap_is_the_share_of_the_modes_that_is_covered():
    samples = _ring._CENTRES.repeat(5000, 1) + 0.2 * torch.randn(40_000, 2)
    assert (_ring.overlap(samples), _ring.overlap(samples[::2])) == pytest.approx((1, 0.5), abs=0.04)


def test_a_seed_of_the_ring_trains_alike_alone_and_in_company():
    def scores(seeds):
        return _ring.train((partial(FOGDAVI, lr=1e-2),) * 2, None, seeds, 5, "linear", 0.5, 0.5)["ema"]

    assert scores([1, 2, 3])[1] == pytest.approx(scores([2])[0], abs=2e-4)


def test_the_remedies_at_full_strength_are_fogda():
    ends = []
    for kind in (partial(Damped, extrapolation=1, difference=1), FOGDAVI):
        optimizer = kind([param := torch.arange(4.0).double().requires_grad_()], 0.1, (0.5, 0.9), alpha=5, n=2)
        for _ in range(9):
            param.grad = param.detach().sin() + 0.3
            optimizer.step()
        ends.append(param)
    assert_close(*ends)


def test_a_trial_on_images_is_run_once(images, tmp_path):
    problem = replace(problems(images)[1], gradients=2, metric="proxy_fd", overrides=("metrics.samples=20",))
    with ThreadPoolExecutor(1) as workers, pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "set_num_threads", lambda _: None)
        found = Ledger(tmp_path / "scores.csv", workers, tmp_path).scores(
            problem, recipe := Recipe("extra_adam", 1e-3), [5]
        )
    assert Ledger(tmp_path / "scores.csv", None, tmp_path).scores(problem, recipe, [5]) == found
    assert _problems.grid_file(tmp_path, recipe, 5).exists()


def test_the_page_shows_what_the_stored_scores_give(tmp_path):
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs")
    ledger = Ledger(docs / "study/scores.csv", None, tmp_path)
    findings = {problem: carry_out(problem, ledger, 1) for problem in problems(tmp_path)}
    assert not any(set(problem.tuning_seeds) & set(problem.seeds) for problem in findings)
    publish(found := tables(findings, ledger), findings, tmp_path, docs)
    assert (docs / "study.md").read_text() == (page := (ROOT / "docs/study.md").read_text())
    assert all(table in page for table in found.values())


def test_the_recommended_recipe_is_the_one_that_the_study_chose(train, images, tmp_path):
    ledger = Ledger(ROOT / "docs/study/scores.csv", None, tmp_path)
    problem, asked = problems(images)[1], [word for word in tiny(images, iterations=16) if not word.startswith("lr=")]
    chosen = best(search("lagda", problem.first_rate, lambda r: ledger.scores(problem, r, [101])["ema"][0]))
    train("experiment=recommended", *asked, "model=dcgan", "out_dir=run")
    found = flattened(record(tmp_path / "run")["settings"])
    assert chosen.settings(16).items() <= (found | {"optimizer": found["optimizer.name"]}).items()
