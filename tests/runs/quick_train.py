"""What makes a tiny run quick, and train.py with it, for tests that start it as a process."""

import pytest

from fogda_torch.cli import train


def shorten_snapshots(monkeypatch):
    """Batch-norm statistics and grids of samples are most of a tiny run's time, and leave its weights as they are."""
    monkeypatch.setattr("fogda_torch.gan._sampling._CALIBRATION_LATENTS", 4)
    monkeypatch.setattr("fogda_torch.runs._outputs.samples._DEFAULT_COUNT", 4)
    monkeypatch.setattr("fogda_torch.runs._outputs.samples._IMAGES_PER_CLASS", 1)


def main():
    shorten_snapshots(pytest.MonkeyPatch())
    train()


if __name__ == "__main__":
    main()
