"""Runs `trials.py`, in a process of its own, since the simulated device patches torch."""

import pytest
import torch

from tests.device import simulated
from tests.processes import python


@pytest.mark.long
def test_on_a_second_device(tmp_path):
    missing = simulated.what_is_missing()
    if missing:
        pytest.skip(f"the simulated device needs {missing}, and this is torch {torch.__version__}")
    options = ["-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "trials", "--tb=short"]
    no_plugins = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    result = python("-m", "pytest", "tests/device/trials.py", *options, variables=no_plugins, forked=True)
    assert result.returncode == 0, result.stdout + result.stderr
