import pytest

from tests.games.files import saved


@pytest.fixture
def game(fogda, tmp_path):
    """Runs `fogda game` on a file with the given content."""

    def run(content, *options, status=0):
        return fogda("game", saved(tmp_path, content), *options, status=status)

    return run
