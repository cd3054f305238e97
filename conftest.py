import atexit
import gc
import os

import pytest

import tests.startup.sitecustomize  # noqa: F401

# Two test workers share two cores, and the commands that they start inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Objects that are still frozen at the exit are not freed, and newer Triton lists them as leaks, after the results.
atexit.unregister(gc.freeze)
atexit.register(gc.unfreeze)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays alive, so the collector's full passes can skip it


def pytest_sessionfinish():
    gc.freeze()  # pytest ends with several full passes


@pytest.fixture(autouse=True)
def _torch_ready(doctest_namespace):
    import torch

    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
