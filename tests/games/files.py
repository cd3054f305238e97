"""One game in the forms of a file, and a check that the command has solved it."""

import json

import numpy as np
import pytest

from tests.games.kinds import lp_value

A = np.array([[2, -1.5, 0.25], [-1, 1, 1200.5]])
PLAIN = "2,-1.5,0.25\n-1,1,1200.5\n"
LABELLED = ",Left,Middle,Right\nUp,2,-1.5,0.25\nDöwn,-1,1,1200.5\n"


def saved(folder, content):
    """The path of a new file with this text or these bytes."""
    path = folder / "game.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_solves_a(out):
    """Check what `fogda game --json` has printed, and return it."""
    result = json.loads(out)
    gap = (result["x"] @ A).max() - (A @ result["y"]).min()
    assert result["value"] == pytest.approx(lp_value(A), abs=1e-9)
    assert gap <= 1e-9
    return result
