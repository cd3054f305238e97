import torch

from fogda_torch.data._batches import Batches


def test_ranks_split_one_global_batch_and_an_epoch_repeats_no_image(device):
    images, labels = torch.arange(44, dtype=torch.uint8).view(-1, 1, 1, 1), torch.arange(44)

    def batches(numbers, rank=0, ranks=1):
        found = list(Batches(images, labels, 8, 0, numbers, device, rank, ranks))
        assert all(torch.equal(((x + 1) * 127.5).round().flatten().long(), y) for x, y in found)
        return torch.stack([y for _, y in found])

    whole = batches(range(10))
    assert torch.equal(torch.cat([batches(range(10), rank, 2) for rank in (0, 1)], 1), whole)
    assert torch.equal(batches(range(7, 10)), whole[7:])
    assert len(whole[:5].unique()) == len(whole[5:].unique()) == 40
    assert not torch.equal(whole[:5], whole[5:])
