"""The study on the ring: its search, its ledger and its page, at a size that takes seconds."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from scripts.experiments.study import _ledger, _ring
from scripts.experiments.study._ledger import Ledger
from scripts.experiments.study._protocol import REPORTED_SEEDS, TUNING_SEEDS
from scripts.experiments.study._recipes import OWN_CHANGES, Recipe, best, is_inside, search
from scripts.experiments.study._remedies import Damped
from tests.processes import ROOT


@pytest.fixture(autouse=True)
def _threads_as_they_are(monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)


@pytest.mark.parametrize("method", OWN_CHANGES)
@pytest.mark.parametrize("ideal", [2e-4, 2e-3, 1e-2])
def test_every_method_gets_as_many_trials_and_ends_inside_its_range(method, ideal):
    trials = search(method, 1e-3, lambda recipe: abs(math.log(recipe.lr / ideal)))
    assert len(trials) == 14
    assert any(recipe.betas == (0.5, 0.9) for recipe in trials)
    assert is_inside(trials)
    assert ideal / 1.8 < best(trials).lr < ideal * 1.8


def test_no_tuning_seed_is_reported():
    assert not set(TUNING_SEEDS) & set(REPORTED_SEEDS)


def test_the_overlap_is_the_share_of_the_modes_that_is_covered():
    samples = _ring.CENTRES.repeat(5000, 1) + _ring.SPREAD * torch.randn(40_000, 2)
    assert _ring.overlap(samples) == pytest.approx(1, abs=0.04)
    assert _ring.overlap(samples[::2]) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("method", OWN_CHANGES)
def test_a_seed_trains_alike_alone_and_in_company(method):
    recipe = Recipe(method, 1e-2, falling=True, ema_spans=2)
    alone = _ring.train(recipe, [2], gradients=6)["ema"][2]
    in_company = _ring.train(recipe, [1, 2, 3], gradients=6)["ema"][2]
    assert in_company == pytest.approx(alone, abs=2e-4)


def test_the_remedies_at_full_strength_are_fogda():
    def end_of(kind):
        param = torch.arange(4.0).double().requires_grad_()
        optimizer = kind([param], 0.1, (0.5, 0.9), alpha=5, n=2)
        for _ in range(9):
            param.grad = param.detach().sin() + 0.3
            optimizer.step()
        return param

    assert_close(end_of(partial(Damped, extrapolation=1, difference=1)), end_of(FOGDAVI))


def test_a_trial_is_run_once(tmp_path, monkeypatch):
    monkeypatch.setattr(_ledger, "train", partial(_ring.train, gradients=2))
    recipe = Recipe("adam", 1e-3)
    with ThreadPoolExecutor(1) as workers:
        found = Ledger(tmp_path / "scores.csv", workers).scores(recipe, [5])
    assert found["ema"][5] == pytest.approx(_ring.train(recipe, [5], gradients=2)["ema"][5], rel=1e-4)
    assert Ledger(tmp_path / "scores.csv", None).scores(recipe, [5]) == found


def test_the_page_shows_what_the_stored_scores_give(script, tmp_path):
    shutil.copy(ROOT / "docs/study/ring.csv", tmp_path)
    copy = shutil.copy(ROOT / "docs/ring.md", tmp_path / "ring.md")
    page = copy.read_text()
    tables = script("study --scores ring.csv --docs .").strip().split("\n\n")
    assert len(tables) == 5
    assert [table for table in tables if table not in page] == []
    assert copy.read_text() == page
