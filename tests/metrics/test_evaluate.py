"""`fogda evaluate`, which scores a saved run."""

import json

import numpy as np
import pytest
import torch

from fogda_torch.metrics._proxy import proxy_from
from tests.tiny_runs import rows


def final_scores(run):
    """What training wrote for its last iteration, by kind of weights and then by metric."""
    scores = {}
    for row in rows(run):
        if row["iteration"] == "8":
            of_kind = scores.setdefault(row["weights"], {})
            of_kind[row["metric"]] = float(row["value"])
    return scores


def test_every_option_of_evaluate_is_applied_or_named(fogda, finished_run, tmp_path):
    def evaluate(*options, status=0):
        return fogda("evaluate", finished_run, "--weights", "ema", *options, status=status)

    assert "proxy_recall" in evaluate("--extra", "kid,precision_recall").out
    assert "no file" in evaluate("--inception-weights", tmp_path / "w.pth", status=2).err
    assert "ignored" in evaluate("--inception-weights", "w.pth", "--metrics", "proxy", status=2).err
    assert "--stats lacks" in evaluate("--extra", "kid", "--stats", "s.npz", status=2).err
    assert "best is ignored" in fogda("evaluate", finished_run / "checkpoints/last.ckpt", "--checkpoint", "best").err


def test_evaluate_repeats_the_runs_scores_without_the_cache(fogda, finished_run, tmp_path, monkeypatch):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path))
    found = json.loads(fogda("evaluate", finished_run, "--json").out)
    assert found["scores"] == final_scores(finished_run)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_published_statistics(fogda, finished_run, images, tmp_path, dtype):
    network = proxy_from(torch.load(finished_run / "proxy.pt"))
    real = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2)
    features, _ = network(real)
    features = features.numpy()
    np.savez(tmp_path / "stats.npz", mu=features.mean(0).astype(dtype), sigma=np.cov(features.T).astype(dtype))

    options = ["--weights", "last", "--stats", tmp_path / "stats.npz", "--data", "absent", "--json"]
    found = json.loads(fogda("evaluate", finished_run, *options).out)
    expected = final_scores(finished_run)["last"]["proxy_fd"]
    assert found["scores"]["last"]["proxy_fd"] == pytest.approx(expected, rel=1e-3)

    np.savez(tmp_path / "stats.npz", mu=np.zeros(2048), sigma=np.eye(2))
    assert "128 features" in fogda("evaluate", finished_run, *options, status=2).err
