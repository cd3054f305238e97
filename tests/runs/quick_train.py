"""train.py with what the fixture `short_snapshots` sets, for tests that start it as a process."""

from fogda_torch.cli import train
from fogda_torch.gan import _sampling

FEW_LATENTS = 16


def main():
    _sampling._CALIBRATION_LATENTS = FEW_LATENTS
    train()


if __name__ == "__main__":
    main()
