"""Which images each batch and each rank gets, and as which floats."""

import torch
from torch.testing import assert_close

from fogda_torch.data._batches import Batches

# Each image is one pixel, whose value is its label.
LABELS = torch.arange(44)
IMAGES = LABELS.to(torch.uint8).view(-1, 1, 1, 1)


def labels_of(numbers, device, **options):
    """A row for each item, with batches of 8."""
    rows = []
    for images, labels in Batches(IMAGES, LABELS, 8, 0, numbers, device, **options):
        levels = ((images + 1) * 127.5).round().flatten().long()
        assert torch.equal(levels, labels)
        rows.append(labels)
    return torch.stack(rows)


def test_ranks_split_one_global_batch(device):
    shares = [labels_of(range(10), device, rank=rank, ranks=2) for rank in (0, 1)]
    assert torch.equal(torch.cat(shares, 1), labels_of(range(10), device))


def test_a_batch_depends_on_its_number_alone(device):
    assert torch.equal(labels_of(range(7, 10), device), labels_of(range(10), device)[7:])


def test_an_epoch_repeats_no_image_and_has_an_order_of_its_own(device):
    first, second = labels_of(range(10), device).chunk(2)
    assert len(first.unique()) == 40
    assert len(second.unique()) == 40
    assert not torch.equal(first, second)


def test_black_and_white_become_the_ends_of_the_sample_range():
    image = torch.tensor([0, 51, 255], dtype=torch.uint8).view(1, 3, 1, 1)
    [[found]] = Batches(image, None, 1, 0, range(1), sample_range=(2, 7))
    assert_close(found.flatten(), torch.tensor([2.0, 3.0, 7.0]))
