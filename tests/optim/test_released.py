"""States and whole optimizers that a release stored carry on to the weights that the release reached."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.optim.stored import cases

pytestmark = [
    pytest.mark.usefixtures("_without_the_compiler"),
    pytest.mark.filterwarnings("ignore:.*β₁:fogda_torch.FogdaWarning"),  # one case wraps Adam with its default betas
]


def all_cases():
    for version, names in cases.NAMES.items():
        for name in names:
            yield version, name


each_case = pytest.mark.parametrize(("version", "name"), list(all_cases()))


def stored(version, name):
    return torch.load(cases.path(version), weights_only=True)[name]


@each_case
def test_a_new_run_reaches_the_released_weights(version, name):
    params = cases.start()
    reached = cases.advance(params, cases.OPTIMIZERS[name](params), cases.STEPS_BEFORE + cases.STEPS_AFTER)
    assert_close(reached, stored(version, name)["end"], atol=1e-12, rtol=0)


@each_case
def test_a_stored_state_carries_on(version, name):
    case = stored(version, name)
    params = [param.requires_grad_() for param in case["params"]]
    optimizer = cases.OPTIMIZERS[name](params)
    optimizer.load_state_dict(case["state"])
    assert_close(cases.advance(params, optimizer, cases.STEPS_AFTER), case["end"], atol=1e-12, rtol=0)


@each_case
def test_a_pickled_optimizer_carries_on(version, name):
    case = stored(version, name)
    params, optimizer = pickle.loads(bytes(case["pickled"].tolist()))
    if name.endswith("at z"):
        optimizer.train()
    assert_close(cases.advance(params, optimizer, cases.STEPS_AFTER), case["end"], atol=1e-12, rtol=0)
