"""The built-in networks, against the same networks in plain layers."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from fogda_torch.gan import Discriminator, Generator
from fogda_torch.gan._dcgan import DCDiscriminator, DCGenerator
from fogda_torch.gan._layers import convolve_then_downsample, fast_layout, upsample_then_convolve
from tests.gan.plain import PlainDiscriminator, PlainGenerator


def test_parameter_counts():
    assert sum(param.numel() for param in Generator().parameters()) == 4_079_363
    assert sum(param.numel() for param in Discriminator().parameters()) == 1_053_825


@pytest.mark.parametrize(("size", "extra_blocks"), [(32, 0), (64, 1), (256, 3)])
@pytest.mark.parametrize("player", ["generator", "discriminator"])
def test_outputs_and_gradients_match_plain_layers(player, size, extra_blocks):
    if player == "generator":
        ours = Generator(5, image_size=size)
        plain = PlainGenerator(5, 3 + extra_blocks)
        shape = (3, 128)
    else:
        ours = Discriminator(5, size)
        plain = PlainDiscriminator(5, 2 + extra_blocks)
        shape = (3, 3, size, size)
    plain.load_state_dict(ours.state_dict())
    x = torch.randn(shape, dtype=torch.float64, requires_grad=True)

    def results(network):
        output = network(x)
        inputs = {"x": x, **dict(network.named_parameters())}
        gradients = torch.autograd.grad(output.sin().sum(), list(inputs.values()))
        return {"output": output, "gradients": dict(zip(inputs, gradients)), "state": network.state_dict()}

    assert_close(results(copy.deepcopy(ours).double()), results(plain.double()), atol=1e-9, rtol=1e-9)


def test_initialisation_is_xavier_with_a_gain_on_shortcuts():
    def largest_weight(layer):
        return layer.parametrizations.weight.original.abs().max().item()

    # Xavier's bound is gain·√(3/fan), where a layer has as many inputs as outputs.
    block = Discriminator().blocks[1]
    assert largest_weight(block.conv_in) == pytest.approx(math.sqrt(3 / (128 * 9)), rel=0.01)
    assert largest_weight(block.shortcut) == pytest.approx(math.sqrt(2) * math.sqrt(3 / 128), rel=0.01)


@pytest.mark.parametrize("kind", [Discriminator, DCDiscriminator])
def test_a_class_adds_its_projection_to_the_score(kind):
    conditional = kind(width=4, image_size=32, num_classes=3).double().eval()
    plain = kind(width=4, image_size=32).double().eval()
    assert not plain.load_state_dict(conditional.state_dict(), strict=False).missing_keys
    x = torch.randn(5, 3, 32, 32, dtype=torch.float64)
    labels = torch.tensor([0, 2, 1, 1, 0])
    if kind is Discriminator:
        features = plain.blocks(x).relu().mean((2, 3))
    else:
        features = x
        for conv in plain.convs:
            features = torch.nn.functional.leaky_relu(conv(features), 0.2)
    expected = plain(x) + (conditional.embedding.weight[labels] * features.flatten(1)).sum(1)
    assert_close(conditional(x, labels), expected)


@pytest.mark.parametrize("kind", [Generator, DCGenerator])
def test_a_class_chooses_the_scale_and_shift_of_batch_norm(kind):
    conditional = kind(width=4, latent_dim=8, image_size=64, num_classes=3).double()
    plain = kind(width=4, latent_dim=8, image_size=64).double()
    weights = {}
    for name, param in conditional.named_parameters():
        torch.nn.init.normal_(param)
        has_a_row_for_each_class = "norm" in name and param.ndim == 2
        weights[name] = param[2] if has_a_row_for_each_class else param
    plain.load_state_dict(weights, strict=False)
    z = torch.randn(5, 8, dtype=torch.float64)
    assert_close(conditional(z, torch.full((5,), 2)), plain(z))
    assert plain(z).shape == (5, 3, 64, 64)
    with pytest.raises(ValueError, match="labels from 0 to 2"):
        conditional(z)


def test_apples_gpus_get_no_channels_last(monkeypatch):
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

    def gradients(outputs):
        return torch.autograd.grad([y.sin().sum() for y in outputs], [x, *layer.parameters()])

    assert_close(gradients(found), gradients(expected))
