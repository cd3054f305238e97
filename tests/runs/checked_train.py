"""train.py for two ranks, with checks after every iteration."""

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector

from fogda_torch.cli import train
from fogda_torch.gan import GAN


def both(tensor):
    pair = [torch.empty_like(tensor) for _ in range(2)]
    dist.all_gather(pair, tensor.contiguous())
    return pair


STEP = GAN.training_step


def checked_step(gan, batch):
    # Lightning would build DDP's wrapper on a side stream, and broadcast through the device for the time limit.
    assert gan.trainer.strategy.model is gan
    gan.trainer.strategy.broadcast = None
    STEP(gan, batch)
    assert torch.equal(*both(parameters_to_vector(gan.parameters())))
    for draw in (gan._latents_for(batch[0], step=0), batch[0]):
        assert len(draw) == 4
        assert not torch.equal(*both(draw))
    if gan.between_iterations:
        assert all(torch.equal(*both(buffer)) for buffer in gan.buffers())
        print("ranks agree", flush=True)


if __name__ == "__main__":
    GAN.training_step = checked_step
    train()
