"""Generators taken out of runs, and the images that they draw."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from fogda_torch.gan._images import to_uint8
from fogda_torch.gan._sampling import latents
from fogda_torch.runs import load_generator
from fogda_torch.runs._outputs.samples import _class_number
from tests.data.sets import STACK, encoded, write_folder
from tests.tiny_runs import tiny


@pytest.mark.full_snapshots
def test_classes_are_drawn_by_name_or_number_and_the_grid_has_a_row_for_each(train, fogda, tmp_path):
    names = ["cat", "dög"]
    write_folder(tmp_path / "set", {f"{names[i % 2]}/{i}.png": encoded(image) for i, image in enumerate(STACK)})
    out = train(*tiny("set", model="dcgan", conditional="true", iterations=2, out_dir="run")).out
    assert "run/samples/0000002-last.png" in out.splitlines()[-1]

    # One class, by its name and by its number.
    generator = load_generator("run", "ema")
    assert generator.class_names == names
    dogs = generator(latents(3, 128, 0, "samples"), torch.ones(3, dtype=torch.long))
    for label in ("dög", "1"):
        fogda("sample", "run", "--weights", "ema", "--label", label, "--count", 3, "--out", "x.npy")
        assert np.array_equal(np.load("x.npy"), to_uint8(dogs).permute(0, 2, 3, 1))
    assert "cat, dög" in fogda("sample", "run", "--label", 2, status=2).err

    # All classes: two rows of ten cells, each of 32 pixels and a gap of 2.
    fogda("sample", "run")
    assert Image.open("grid.png").size == (10 * 34 + 2, 2 * 34 + 2)
    assert (tmp_path / "grid.png").read_bytes() == (tmp_path / "run/samples/0000002-last.png").read_bytes()

    # The last cat becomes the first dog: the same images in the same order, with other labels.
    (tmp_path / "set/cat/6.png").rename(tmp_path / "set/dög/0.png")
    assert "labels" in train("resume=run", status=2).err

    one_class = tiny("set/dög", conditional="true", batch_size=2)
    assert "conditional=true" in train(*one_class, status=2).err


@pytest.mark.parametrize(
    ("label", "classes", "expected"),
    [("1", ["1", "2", "3"], 0), ("2", ["01", "02"], 1), ("0", ["cat", "0"], 1), ("0", ["cat", "dog"], 0)],
)
def test_a_label_is_a_name_before_it_is_a_position(label, classes, expected):
    assert _class_number(label, classes) == expected


def test_a_label_is_never_a_position_among_classes_whose_names_are_numbers():
    with pytest.raises(ValueError, match=r"--label.*1, 2, 3.*'0'"):
        _class_number("0", ["1", "2", "3"])


def test_a_loaded_generator_is_plain_and_can_be_exported(finished_run):
    generator = load_generator(finished_run, weights="ema")
    z = torch.randn(600, 128)
    images = generator(z[:7])

    # In eval mode, an image does not depend on the rest of its batch.
    assert not any(module.training for module in generator.modules())
    assert_close(generator(z[:1]), generator(z[:5])[:1])

    any_batch_size = [{0: torch.export.Dim.AUTO}]
    exported = torch.export.export(generator, (z[:4],), dynamic_shapes=any_batch_size).module()
    assert_close(exported(z[:7]), images)

    # Its batch-norm statistics are close to those of a large batch.
    with_batch_statistics = generator.train()(z)[:7]
    assert (with_batch_statistics - images).abs().mean() < 0.03
