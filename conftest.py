import os

import pytest

import tests.startup.sitecustomize  # noqa: F401

# Two test workers share two cores, and the commands that they start inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _torch_ready(doctest_namespace):
    import torch

    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
