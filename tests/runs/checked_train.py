"""train.py for two ranks, with checks after every iteration."""

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector

from fogda_torch.gan import GAN
from tests.runs import quick_train

TRAINING_STEP = GAN.training_step
BATCH_OF_ONE_RANK = 4


def is_same_on_both_ranks(tensor):
    pair = [torch.empty_like(tensor), torch.empty_like(tensor)]
    dist.all_gather(pair, tensor.contiguous())
    return torch.equal(*pair)


def checked_step(gan, batch):
    # Lightning would build DDP's wrapper on a side stream, and broadcast through the device for the time limit.
    assert gan.trainer.strategy.model is gan
    gan.trainer.strategy.broadcast = None
    TRAINING_STEP(gan, batch)
    assert is_same_on_both_ranks(parameters_to_vector(gan.parameters()))

    # Each rank has its own half of the real images and of the latents.
    real, _labels = batch
    latents = gan._latents_for(real, step=0)
    for half in (latents, real):
        assert len(half) == BATCH_OF_ONE_RANK
        assert not is_same_on_both_ranks(half)

    if gan.between_iterations:
        for buffer in gan.buffers():
            assert is_same_on_both_ranks(buffer)
        print("ranks agree", flush=True)


if __name__ == "__main__":
    GAN.training_step = checked_step
    quick_train.main()
