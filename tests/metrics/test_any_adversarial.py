"""`Scoring` with `inputs` and `generate`, for a module that is no `GAN`."""

import itertools

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fogda_torch import FogdaWarning
from fogda_torch.metrics import Scoring, score
from tests.metrics import translation
from tests.metrics.translation import SHARP, Pairs, colours, deblurred, fit, noisy
from tests.processes import python, torchrun

pytestmark = pytest.mark.filterwarnings("ignore", "error::fogda_torch.FogdaWarning")


def final(scoring, kind):
    return {row.metric: row.value for row in scoring.scores if (row.iteration, row.weights) == (3, kind)}


@pytest.mark.parametrize(("metrics", "samples"), [(colours, None), (colours, 21), ("proxy", None)])
def test_each_kind_of_weights_gets_the_values_of_score(metrics, samples):
    options = {"metrics": metrics, "extra": ["kid", "precision_recall"]}
    inputs = DataLoader(Pairs(), 8)
    scoring = Scoring(SHARP, inputs=inputs, generate=deblurred, samples=samples, every=2, **options)
    module = fit(DataLoader(Pairs(), 10), scoring)
    kinds = ("last", "uniform", "ema")
    assert {row[:2] for row in scoring.scores} == set(itertools.product((0, 2, 3), kinds))
    for kind in kinds:
        fake = module.snapshot(kind)(SHARP[:samples] / 2)
        assert final(scoring, kind) == pytest.approx(score(fake, SHARP, **options), rel=1e-3)
    assert final(scoring, "ema") != final(scoring, "last")


@pytest.mark.parametrize("generator", [None, torch.Generator()], ids=["global", "shared"])
@pytest.mark.parametrize("is_training_loader", [False, True])
def test_training_is_left_as_it_is(is_training_loader, generator):
    def loader():
        # Two batches make an epoch, so the fit shuffles twice.
        return DataLoader(Pairs(jitter=0.1), 25, shuffle=True, generator=generator and generator.manual_seed(5))

    training = loader()
    inputs = training if is_training_loader else loader()
    scored = fit(training, Scoring(SHARP, metrics=colours, inputs=inputs, generate=noisy, every=1))
    unscored = fit(loader())
    assert_close(scored.state_dict(), unscored.state_dict(), atol=0, rtol=0)
    assert_close(scored.weights(), unscored.weights(), atol=0, rtol=0)


@pytest.mark.long
def test_two_ranks_give_one_ranks_values(tmp_path):
    result = python(*torchrun(translation.__file__, tmp_path), forked=True)
    assert result.returncode == 0, result.stderr
    expected = translation.scores_on_shuffled_inputs()
    for rank in (0, 1):
        found = torch.load(tmp_path / f"{rank}.pt")
        rows = found["scores"]
        assert [row[:3] for row in rows] == [row[:3] for row in expected]
        assert [row[3] for row in rows] == pytest.approx([row[3] for row in expected], rel=1e-5, abs=1e-7)
        assert "DistributedSampler" in found["refusal"]


def test_images_in_another_range_are_named_and_can_be_declared():
    def values(real, generate, **options):
        scoring = Scoring(real, metrics="proxy", inputs=SHARP / 2, generate=generate, **options)
        fit(DataLoader(Pairs(), 10), scoring)
        return final(scoring, "ema")

    def in_unit_range(generator, batch):
        return (generator(batch) + 1) / 2

    expected = values(SHARP, None)
    assert values((SHARP + 1) / 2, in_unit_range, sample_range=(0, 1)) == pytest.approx(expected, rel=1e-3)
    with pytest.warns(FogdaWarning, match="sample_range"):
        values(SHARP, in_unit_range)


TRAINING = DataLoader(Pairs(), 10)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "inputs="),
        ({"generate": deblurred}, "inputs"),
        ({"inputs": iter([SHARP])}, "list_iterator"),
        ({"inputs": DataLoader(Pairs(), 8)}, "generate="),
        ({"inputs": SHARP, "generate": lambda generator, batch: (batch, batch)}, "a tuple"),
        ({"inputs": SHARP[:5]}, "there are 5"),
    ],
)
def test_refusals(options, named):
    with pytest.raises(ValueError, match=named):
        fit(TRAINING, Scoring(SHARP, metrics=colours, **options))


def test_the_training_loader_is_refused_if_its_workers_persist():
    loader = DataLoader(Pairs(), 10, num_workers=1, persistent_workers=True)
    with pytest.raises(ValueError, match="training loader"):
        fit(loader, Scoring(SHARP, metrics=colours, inputs=loader, generate=deblurred))
