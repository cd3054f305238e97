"""What users do between steps, mixed at random. After each action the weights are those of `plain`."""

import copy
import math
import pickle
from typing import ClassVar

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run_machine

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Simplex
from fogda_torch.optim import _stepping
from tests.optim import plain
from tests.optim.table import (
    through_a_file,
)

pytestmark = [
    pytest.mark.usefixtures("_without_the_compiler"),
    pytest.mark.filterwarnings("ignore::fogda_torch.FogdaWarning"),  # of high betas, and of several ExtraAdams
]

SEEDED = settings(
    max_examples=8,
    stateful_step_count=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
CONSTRAINTS = {None: None, "box": Box(-0.3, 0.4), "simplex": Simplex()}

# The values that each option may take. A new group has the first.
SGD_OPTIONS = {"lr": [0.1, 0.02, 0.0], "weight_decay": [0.0, 0.1], "maximize": [False, True]}
WRAPPED_ADAM_OPTIONS = SGD_OPTIONS | {
    "betas": [(0.0, 0.9), (0.9, 0.999), (0.5, 0.5)],
    "eps": [1e-8, 1e-2],
    "decoupled_weight_decay": [False, True],
    "amsgrad": [True],
}
ADAM_OPTIONS = WRAPPED_ADAM_OPTIONS | {"amsgrad": [False, True]}
KERNEL_OPTIONS = {"capturable": [False, True], "foreach": [None, True, False]}
FOGDA_OPTIONS = {"alpha": [3.0, 20.0, math.inf], "n": [1, 3], "constraint": list(CONSTRAINTS)}

places = st.integers(0, 5)  # a parameter or a group, counted round and round
seeds = st.integers(0, 2**16)
ways = st.sampled_from(["in place", "through data", "new data", "transposed", "strided"])


def laid_out(values, way):
    """A tensor with these values, whose memory has an odd order."""
    tensor = torch.tensor(values)
    if way == "transposed":
        return tensor.t().contiguous().t()
    if way == "strided":
        return torch.stack([tensor, tensor], -1)[..., 0]
    return tensor


def assign(tensor, values, way):
    if way == "in place":
        with torch.no_grad():
            tensor.copy_(torch.tensor(values))
    elif way == "through data":
        tensor.data.copy_(torch.tensor(values))
    else:
        tensor.data = laid_out(values, way)


class Actions(RuleBasedStateMachine):
    """The actions that every optimizer meets. A subclass names the optimizer, and its plain twin."""

    options: ClassVar  # as above
    entries: ClassVar  # for keys of the state that may be edited, the twin's attribute

    def build(self, groups):
        raise NotImplementedError

    def twin(self, w):
        raise NotImplementedError

    def step_twins(self, grads):
        for (twin, group), grad in zip(self.members(), grads):
            twin.step(grad, group)

    def __init__(self):
        super().__init__()
        self.random = np.random.default_rng(0)
        self.params = []
        self.twins = []
        self.groups = []  # the twins' settings; each group has two parameters
        self.optimizer = self.build([self.new_group()])

    def new_group(self):
        for shape in ((2, 3), (3,)):
            w = self.random.normal(size=shape) / 2
            self.params.append(torch.tensor(w, requires_grad=True))
            self.twins.append(self.twin(w))
        self.groups.append({option: values[0] for option, values in self.options.items()})
        return {"params": self.params[-2:], **self.groups[-1]}

    def members(self):
        """Each parameter's twin, with the settings of its group."""
        return [(twin, self.groups[place // 2]) for place, twin in enumerate(self.twins)]

    def give_gradients(self, missing=(), way="new data"):
        grads = []
        for place, param in enumerate(self.params):
            if place in missing:
                grad = None
                param.grad = None
            else:
                grad = self.random.normal(size=param.shape)
                param.grad = laid_out(grad, way)
            grads.append(grad)
        return grads

    def set_option(self, position, option, value):
        self.groups[position][option] = value
        self.optimizer.param_groups[position][option] = CONSTRAINTS[value] if option == "constraint" else value

    @initialize(seed=seeds)
    def begin(self, seed):
        self.step()
        self.change_options(0, seed)

    @invariant()
    def weights_agree(self):
        for param, twin in zip(self.params, self.twins):
            np.testing.assert_allclose(param.detach().numpy(), twin.w, atol=1e-9, rtol=0)

    @rule(missing=st.sets(places, max_size=2), way=ways)
    def step(self, missing=(), way="new data"):
        grads = self.give_gradients(missing, way)
        self.optimizer.step()
        self.step_twins(grads)

    @rule(place=places, seed=seeds)
    def change_options(self, place, seed):
        random = np.random.default_rng(seed)
        for option, values in self.options.items():
            if random.random() < 0.4:
                self.set_option(place % len(self.groups), option, values[random.integers(len(values))])
        self.step()

    @precondition(lambda self: "lr" in self.options)
    @rule(place=places)
    def give_lr_as_a_tensor(self, place):
        position = place % len(self.groups)
        is_foreach = self.groups[position].get("foreach")
        if not is_foreach:
            self.optimizer.param_groups[position]["lr"] = torch.tensor(self.groups[position]["lr"], dtype=torch.float64)
        self.step()

    @rule(place=places, way=ways)
    def edit_weights(self, place, way):
        place %= len(self.params)
        w = self.twins[place].w + self.random.normal(size=self.params[place].shape) / 10
        assign(self.params[place], w, way)
        self.twins[place].edit(w)
        self.step()

    @rule(place=places, seed=seeds, way=ways)
    def edit_state(self, place, seed, way):
        place %= len(self.params)
        state = self.optimizer.state.get(self.params[place], {})
        key = list(self.entries)[seed % len(self.entries)]
        if key in state:
            assign(state[key], state[key].numpy() / 2, way)
            *path, name = self.entries[key].split(".")
            owner = self.twins[place].inner if path else self.twins[place]
            setattr(owner, name, getattr(owner, name) / 2)
        self.step()

    @rule(way=ways)
    def move_state(self, way):
        for state in self.optimizer.state.values():
            for key, value in state.items():
                state[key] = laid_out(value.numpy(), way) if value.ndim else value.double().reshape(1)
        self.step()

    @rule(into=st.sampled_from(["itself", "a new optimizer"]))
    def save_and_load(self, into):
        saved = through_a_file(self.optimizer.state_dict())
        if into == "a new optimizer":
            self.params = [param.detach().clone().requires_grad_() for param in self.params]
            groups = [{"params": self.params[2 * position :][:2]} for position in range(len(self.groups))]
            for group, twins_group in zip(groups, self.groups):
                if "constraint" in twins_group:
                    group["constraint"] = CONSTRAINTS[twins_group["constraint"]]
            self.optimizer = self.build(groups)
        self.optimizer.load_state_dict(saved)

    @rule(clone=st.sampled_from([copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))]))
    def go_on_with_a_copy(self, clone):
        self.params, self.optimizer = clone((self.params, self.optimizer))

    @precondition(lambda self: len(self.groups) < 3)
    @rule()
    def add_a_group(self):
        self.optimizer.add_param_group(self.new_group())
        self.step()

    @rule()
    def have_a_step_skipped(self):
        scaler = torch.amp.GradScaler("cpu")
        self.optimizer.zero_grad()
        scaler.scale(sum(param.sum() for param in self.params) * math.inf).backward()
        scaler.step(self.optimizer)


class FogdaActions(Actions):
    options = ADAM_OPTIONS | KERNEL_OPTIONS | FOGDA_OPTIONS
    entries: ClassVar = {
        "exp_avg": "inner.first",
        "exp_avg_sq": "inner.second",
        "fogda_direction": "u",
        "fogda_normal": "zeta",
    }

    def build(self, groups):
        return FOGDAVI(groups)

    def twin(self, w):
        return plain.Fogda(w, plain.Adam())

    def z_agrees(self):
        for param, (twin, group) in zip(self.params, self.members()):
            z = plain.PROJECTIONS[group["constraint"]](twin.z)
            np.testing.assert_allclose(param.detach().numpy(), z, atol=1e-9, rtol=0)

    @rule(how=st.sampled_from(["block", "eval", "eval and save"]))
    def look_at_z(self, how):
        if how == "block":
            with self.optimizer.last_iterate():
                self.z_agrees()
            return
        self.optimizer.eval()
        self.z_agrees()
        if how == "eval and save":
            self.save_and_load("a new optimizer")
        self.optimizer.train()

    @precondition(lambda self: all(group["lr"] for group in self.groups))
    @rule(way=ways, saves=st.booleans())
    def project_the_weights(self, way, saves):
        self.step()
        for param, (twin, group) in zip(self.params, self.members()):
            twin.w = plain.PROJECTIONS[group["constraint"]](twin.w)
            assign(param, twin.w, way)
        if saves:
            self.save_and_load("a new optimizer")
        self.look_at_z("eval")
        self.step()

    @rule(place=places, way=st.sampled_from(["in place", "through data", "deleted"]))
    def reset_state(self, place, way):
        place %= len(self.params)
        if way == "deleted":
            self.optimizer.state.pop(self.params[place], None)
        for value in self.optimizer.state.get(self.params[place], {}).values():
            assign(value, np.zeros(value.shape), way)
        self.twins[place] = self.twin(self.twins[place].w)
        self.step()

    @rule(place=places, calls=st.integers(1, 500))
    def set_the_count(self, place, calls):
        self.step()
        place %= len(self.params)
        self.optimizer.state[self.params[place]]["fogda_calls"].data.fill_(calls)
        self.twins[place].calls = calls


class CompiledActions(FogdaActions):
    options = ADAM_OPTIONS | {"capturable": [False, True]} | FOGDA_OPTIONS

    def build(self, groups):
        return FOGDAVI(groups, compile=True)


class OptimisticActions(FogdaActions):
    options = FogdaActions.options | {"alpha": [math.inf]}

    def build(self, groups):
        return OptimisticAdam(groups)


class WrappedAdamActions(FogdaActions):
    options = WRAPPED_ADAM_OPTIONS | FOGDA_OPTIONS

    def build(self, groups):
        return FOGDAVI(torch.optim.Adam(groups))


class WrappedSGDActions(FogdaActions):
    options = SGD_OPTIONS | {"capturable": [False, True]} | FOGDA_OPTIONS
    entries: ClassVar = {"fogda_direction": "u", "fogda_normal": "zeta"}

    def build(self, groups):
        return FOGDAVI(torch.optim.SGD(groups))

    def twin(self, w):
        return plain.Fogda(w, plain.SGD())


class ExtraActions(Actions):
    options = ADAM_OPTIONS | KERNEL_OPTIONS
    entries: ClassVar = {"exp_avg": "inner.first", "exp_avg_sq": "inner.second", "extra_start": "start"}
    halves = 0

    def build(self, groups):
        return ExtraAdam(groups)

    def twin(self, w):
        return plain.Extra(w)

    def step_twins(self, grads):
        for (twin, group), grad in zip(self.members(), grads):
            twin.step(grad, group, is_first_half=self.halves % 2 == 0)
        self.halves += 1


class LookaheadActions(Actions):
    options: ClassVar = {"k": [2, 1, 3], "alpha": [0.5, 0.2, 1.0], "outer_k": [6, 12], "capturable": [False, True]}
    entries: ClassVar = {"lookahead_slow": "slow", "lookahead_outer": "outer"}
    iterations = 0

    def build(self, groups):
        return LookaheadMinmax(groups)

    def twin(self, w):
        return plain.Lookahead(w)

    def give_gradients(self, missing=(), way="new data"):
        """And let the players move."""
        grads = super().give_gradients(missing, way)
        for param, twin, grad in zip(self.params, self.twins, grads):
            if grad is not None:
                param.data -= 0.1 * param.grad
                twin.w = twin.w - 0.1 * grad
        return grads

    def step_twins(self, grads):
        self.iterations += 1
        for twin, group in self.members():
            twin.step(self.iterations, group)


@pytest.mark.parametrize(
    "actions",
    [
        FogdaActions,
        CompiledActions,
        OptimisticActions,
        WrappedAdamActions,
        WrappedSGDActions,
        ExtraActions,
        LookaheadActions,
    ],
)
def test_the_weights_follow_the_plain_formulas(actions):
    run_machine(actions, settings=SEEDED)


def remember_alpha(monkeypatch):
    """α stays what it was in the first step."""
    work_out = _stepping.coefficients
    first = FOGDA_OPTIONS["alpha"][0]
    monkeypatch.setattr(_stepping, "coefficients", lambda calls, alpha, n, moves: work_out(calls, first, n, moves))


def remember_the_offsets(monkeypatch):
    """A parameter's offset is the tensor that the state held first, whatever has been put in its place."""
    known = {}
    make_bucket = _stepping.make_bucket

    def stale(group, members, states, keys):
        bucket = make_bucket(group, members, states, keys)
        bucket.state["fogda_offset"] = [known.setdefault(param, states[param]["fogda_offset"]) for param in members]
        return bucket

    monkeypatch.setattr(_stepping, "make_bucket", stale)


@pytest.mark.parametrize("plant", [remember_alpha, remember_the_offsets])
def test_a_stale_value_in_the_step_would_be_found(plant, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        run_machine(FogdaActions, settings=settings(SEEDED, phases=[Phase.generate], report_multiple_bugs=False))
