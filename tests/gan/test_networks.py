import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from fogda_torch.gan import Discriminator, Generator
from fogda_torch.gan._dcgan import DCDiscriminator, DCGenerator
from fogda_torch.gan._resampling import convolve_then_downsample, upsample_then_convolve
from tests.gan.plain import PlainDiscriminator, PlainGenerator


def test_parameter_counts():
    assert sum(param.numel() for param in Generator().parameters()) == 4_079_363
    assert sum(param.numel() for param in Discriminator().parameters()) == 1_053_825


@pytest.mark.parametrize(("size", "extra"), [(32, 0), (64, 1), (256, 3)])
@pytest.mark.parametrize("player", ["generator", "discriminator"])
def test_outputs_and_gradients_match_plain_layers(player, size, extra):
    if player == "generator":
        ours, plain, shape = Generator(5, image_size=size), PlainGenerator(5, 3 + extra), (3, 128)
    else:
        ours, plain, shape = Discriminator(5, size), PlainDiscriminator(5, 2 + extra), (3, 3, size, size)
    plain.load_state_dict(ours.state_dict())
    x, results = torch.randn(shape, dtype=torch.float64, requires_grad=True), []
    for network in (copy.deepcopy(ours).double(), plain.double()):
        output = network(x)
        inputs = {"x": x, **dict(network.named_parameters())}
        gradients = torch.autograd.grad(output.sin().sum(), list(inputs.values()))
        results.append((output, dict(zip(inputs, gradients)), network.state_dict()))
    assert_close(*results, atol=1e-9, rtol=1e-9)


def test_initialisation_is_xavier_with_a_gain_on_shortcuts():
    block = Discriminator().blocks[1]
    for layer, gain, fan in ((block.conv_in, 1, 128 * 9), (block.shortcut, math.sqrt(2), 128)):
        assert layer.parametrizations.weight.original.abs().max().item() == pytest.approx(
            gain * math.sqrt(3 / fan), 0.01
        )


PAIRS = {"resnet": (Generator, Discriminator), "dcgan": (DCGenerator, DCDiscriminator)}
pairs = pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)


@pairs
def test_a_class_adds_its_projection_to_the_score(pair):
    conditional, plain = (pair[1](4, 32, classes).double().eval() for classes in (3, 0))
    assert not plain.load_state_dict(conditional.state_dict(), strict=False).missing_keys
    x, labels = torch.randn(5, 3, 32, 32, dtype=torch.float64), torch.tensor([0, 2, 1, 1, 0])
    if pair[1] is Discriminator:
        features = plain.blocks(x).relu().mean((2, 3))
    else:
        features = x
        for conv in plain.convs:
            features = torch.nn.functional.leaky_relu(conv(features), 0.2)
    expected = plain(x) + (conditional.embedding.weight[labels] * features.flatten(1)).sum(1)
    assert_close(conditional(x, labels), expected)


@pairs
def test_a_class_chooses_the_scale_and_shift_of_batch_norm(pair):
    conditional, plain = (pair[0](4, 8, 64, classes).double() for classes in (3, 0))
    weights = {}
    for name, param in conditional.named_parameters():
        torch.nn.init.normal_(param)
        weights[name] = param[2] if "norm" in name and param.ndim == 2 else param
    plain.load_state_dict(weights, strict=False)
    z = torch.randn(5, 8, dtype=torch.float64)
    assert_close(conditional(z, torch.full((5,), 2)), plain(z))
    assert plain(z).shape == (5, 3, 64, 64)
    with pytest.raises(ValueError, match="labels from 0 to 2"):
        conditional(z)


def test_apples_gpus_get_no_channels_last(monkeypatch):
    from fogda_torch.gan._layers import fast_layout

    x = torch.zeros(2, 3, 4, 4).contiguous(memory_format=torch.channels_last)
    assert not fast_layout(x).is_contiguous()
    monkeypatch.setattr(torch.Tensor, "is_mps", True)
    assert fast_layout(x).is_contiguous()


@pytest.mark.parametrize("two_passes", [False, True])
def test_both_forms_of_each_resampling_are_the_plain_layers(two_passes):
    x = torch.randn(2, 3, 6, 4, dtype=torch.float64).contiguous(memory_format=torch.channels_last).requires_grad_()
    layer = torch.nn.Conv2d(3, 5, 3, padding=1, dtype=torch.float64)
    expected = [layer(F.interpolate(x, scale_factor=2)), F.avg_pool2d(layer(x), 2)]
    # Autocast leaves float64 as it is.
    with torch.autocast("cpu", enabled=two_passes):
        found = [form(x, layer.weight, layer.bias) for form in (upsample_then_convolve, convolve_then_downsample)]
    assert_close(found, expected)
    gradients = [torch.autograd.grad([y.sin().sum() for y in ys], [x, *layer.parameters()]) for ys in (found, expected)]
    assert_close(*gradients)
