import pytest

from fogda_torch.optim import _stepping
from tests.optim import table


@pytest.fixture
def _on_device(device, monkeypatch):
    """With a GPU, a test that uses this runs there as well."""
    monkeypatch.setattr(table, "DEVICE", device)


@pytest.fixture
def _without_the_compiler(monkeypatch):
    """`compile=True` runs the code that it would compile as it stands, which saves seconds."""
    monkeypatch.setattr(_stepping, "_kernel", lambda function, signature: function)
