"""Each form of `torch.distributed.checkpoint` resumes exactly, or is refused. two_ranks.py adds sharded models."""

import copy

import pytest
import torch.distributed.checkpoint as dcp
from torch import optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax
from tests.optim.table import OPTIMIZERS, assert_same, each_optimizer, loss_of, model_after, network, run, trained

FORMS = {
    "default": StateDictOptions(),
    "flattened": StateDictOptions(flatten_optimizer_state_dict=True),
    "full": StateDictOptions(full_state_dict=True, cpu_offload=True),
}


@each_optimizer
@pytest.mark.parametrize("options", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("steps_before_the_load", [0, 2])
def test_each_form_resumes_exactly(make, options, steps_before_the_load):
    weights, state = copy.deepcopy(get_state_dict(*trained(make, 4), options=options))
    model, optimizer = trained(make, steps_before_the_load)
    set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state, options=options)
    assert_same(run(model, optimizer, 4), model_after(make, 8))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", ["simplex", "adam", "nested"])
def test_a_flattened_checkpoint_resumes_from_disk(name, tmp_path):
    def state_of(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer, options=FORMS["flattened"])))

    dcp.save(state_of(*trained(OPTIMIZERS[name], 4)), checkpoint_id=tmp_path)
    model, optimizer = trained(OPTIMIZERS[name], 0)
    state = state_of(model, optimizer)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])
    assert_same(run(model, optimizer, 4), model_after(OPTIMIZERS[name], 8))


@pytest.mark.parametrize(
    ("player", "form", "order"),
    [
        *((player, "default", order) for player in (FOGDAVI, ExtraAdam, OPTIMIZERS["sgd"]) for order in (1, -1)),
        (optim.Adam, "default", 1),
        (lambda params: optim.SGD(params, momentum=0.5), "default", -1),
        (optim.Adam, "flattened", 1),
        (FOGDAVI, "flattened", -1),
    ],
)
def test_one_checkpoint_of_lookahead_and_a_player_is_refused(player, form, order):
    model = network()
    optimizers = [LookaheadMinmax(model.parameters()), player(model.parameters())][::order]
    loss_of(model).backward()
    for optimizer in optimizers:
        optimizer.step()
    weights, state = get_state_dict(model, optimizers, options=FORMS[form])
    with pytest.raises(ValueError, match="get_optimizer_state_dict"):
        set_state_dict(model, optimizers, model_state_dict=weights, optim_state_dict=state)
