import pytest

# A test that expects one of our warnings says so. Lightning's own advice, as on the number of workers, is noise here.
_FILTERS = ("ignore:::pytorch_lightning", "error::fogda_torch.FogdaWarning")


def pytest_itemcollected(item):
    # It goes first, so that a test's own filters win.
    item.add_marker(pytest.mark.filterwarnings(*_FILTERS), append=False)
