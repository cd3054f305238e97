import pytest

from tests.optim import table


@pytest.fixture
def _on_device(device, monkeypatch):
    """With a GPU, a test that uses this runs there as well."""
    monkeypatch.setattr(table, "DEVICE", device)
