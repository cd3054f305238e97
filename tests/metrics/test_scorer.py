import json
import math
import pickle
import shutil

import numpy as np
import pytest
import scipy.linalg
import torch
import torch_fidelity
from PIL import Image
from scripts.score_ranking import ranking

from fogda_torch._common.checks import Diverged
from fogda_torch.gan._pictures import to_uint8
from fogda_torch.gan._sampling import latents
from fogda_torch.metrics import _inception, _scorer
from fogda_torch.metrics._proxy import ProxyClassifier, proxy_from
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.runs import load_generator
from tests.server import served
from tests.tiny_runs import rows, tiny

CPU = torch.device("cpu")


def scores_of(scorer, images):
    return scorer.score(len(images), lambda part: images[part] / 127.5 - 1)


def noise(count, top=256):
    return torch.randint(top, (count, 3, 32, 32), dtype=torch.uint8)


class Images(torch.utils.data.TensorDataset):
    def __getitem__(self, index):
        return self.tensors[0][index]


@pytest.mark.filterwarnings("ignore")
def test_inception_scores_equal_torch_fidelitys_own(seeded_inception, fogda, finished_run, tmp_path):
    real = noise(6)
    np.save(tmp_path / "real.npy", real)
    with served(seeded_inception.parent) as url:
        options = ["--metrics", "inception", "--inception-weights", f"{url}/weights.pth", "--samples", 20]
        out = fogda(
            "evaluate", finished_run, "--weights", "last", "--data", tmp_path / "real.npy", "--json", *options
        ).out
    ours = json.loads(out)["scores"]["last"]

    fake = to_uint8(load_generator(finished_run, "last")(latents(20, 128, 0, "scores")))
    theirs = torch_fidelity.calculate_metrics(
        input1=Images(fake),
        input2=Images(real),
        fid=True,
        isc=True,
        cuda=False,
        cache=False,
        verbose=False,
        save_cpu_ram=True,
        feature_extractor_weights_path=str(seeded_inception),
    )
    assert ours["fid"] == pytest.approx(theirs["frechet_inception_distance"], rel=1e-4)
    assert ours["is"] - 1 == pytest.approx(theirs["inception_score_mean"] - 1, rel=1e-3)
    assert ours["is"] > 1.0001


def test_missing_weights_stop_the_run_before_it_starts(train, images, tmp_path, monkeypatch):
    with served(tmp_path) as url:
        monkeypatch.setattr(_inception, "URL_INCEPTION_V3", f"{url}/absent.pth")
        message = train(*tiny(images, metrics="inception", out_dir="run"), status=2).err
    assert all(option in message for option in ("metrics.weights", "metrics=proxy", "metrics=none"))
    assert not (tmp_path / "run").exists()


def test_a_weights_file_is_never_unpickled_unchecked(train, images, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "opened"), "w")

    (tmp_path / "trap.pth").write_bytes(pickle.dumps(Trap(), 2))
    torch.save({"weight": torch.ones(1)}, tmp_path / "other.pth")
    for name, message in (("trap.pth", "more than tensors"), ("other.pth", "does not hold"), ("absent.pth", "no file")):
        assert message in train(*tiny(images, metrics="inception", metrics__weights=name), status=2).err
    assert not (tmp_path / "opened").exists()


def test_the_streamed_distance_is_the_formula_and_the_cache_tells_inputs_apart():
    fake = noise(300, top=200)
    for seed, real in ((0, first := noise(400)), (0, noise(400, top=50)), (1, first)):
        torch.manual_seed(seed)
        network = ProxyClassifier(3).requires_grad_(False).eval()
        scorer = Scorer("proxy", network, CPU, batch_size=64)
        scorer.compare_with(real)
        a, b = (network(images)[0].double().numpy() for images in (fake, real))
        root = scipy.linalg.sqrtm(np.cov(a.T) + 1e-18 * np.eye(128))
        cross = np.sqrt(np.linalg.eigvalsh((root @ np.cov(b.T) @ root).real).clip(0)).sum()
        expected = ((a.mean(0) - b.mean(0)) ** 2).sum() + a.var(0, ddof=1).sum() + b.var(0, ddof=1).sum() - 2 * cross
        assert scores_of(scorer, fake)["proxy_fd"] == pytest.approx(expected, rel=1e-3)


def test_images_are_rounded_once_and_must_be_finite():
    levels = torch.arange(256, dtype=torch.uint8)
    assert torch.equal(to_uint8(levels / 127.5 - 1), levels)
    scorer = Scorer("proxy", ProxyClassifier(3).eval(), CPU, batch_size=8)
    with pytest.raises(Diverged):
        scores_of(scorer, torch.full((20, 3, 32, 32), math.nan))


@pytest.mark.parametrize("extractor", ["proxy", "proxy without labels", "efficientnet"])
def test_the_distance_orders_noise_blur_and_lost_classes(extractor):
    found = ranking(extractor, seen=1000 if "proxy" in extractor else 300, count=150)
    distance = {name: next(iter(scores.values())) for name, scores in found.items()}
    for order in (["noise 40", "noise 160"], ["blur 1", "blur 3"], ["5 classes", "1 class"]):
        if "without" not in extractor or "noise 40" in order:
            assert distance["held-out"] < distance[order[0]] < distance[order[1]]
    if extractor == "efficientnet":
        whole, half = found["held-out"], found["5 classes"]
        assert half["efficientnet_recall"] < whole["efficientnet_recall"] - 0.1
        assert half["efficientnet_precision"] > whole["efficientnet_precision"] - 0.1
        assert half["efficientnet_kid"] > whole["efficientnet_kid"]


def test_kid_precision_and_recall_are_their_definitions(monkeypatch):
    monkeypatch.setattr("fogda_torch.metrics._measures._ROWS", 7)
    real, fake = torch.randn(60, 3), 1.5 * torch.randn(60, 3) + 0.5
    scorer = Scorer("feature", lambda x: x, CPU, batch_size=16, extra=["kid", "precision_recall"])
    scorer.compare_with(real)
    found, (x, y) = scorer.score(60, lambda part: fake[part]), (fake.double().numpy(), real.double().numpy())

    def kernel(a, b):
        pairs = [(i, j) for i in range(60) for j in range(60) if a is not b or i != j]
        return np.mean([(a[i] @ b[j] / 3 + 1) ** 3 for i, j in pairs])

    def covered(points, by):
        radii = [sorted(np.linalg.norm(centre - other) for other in by)[3] for centre in by]
        return np.mean([any(np.linalg.norm(p - c) <= r for c, r in zip(by, radii)) for p in points])

    assert found["feature_kid"] == pytest.approx(kernel(x, x) + kernel(y, y) - 2 * kernel(x, y), rel=1e-4)
    assert (found["feature_precision"], found["feature_recall"]) == pytest.approx((covered(x, y), covered(y, x)))
    assert found["feature_precision"] < found["feature_recall"]


def test_the_features_of_a_large_real_set_are_bounded(monkeypatch):
    monkeypatch.setattr(_scorer, "_MOST_REAL", 10)
    real, scorer = torch.arange(50.0)[:, None], Scorer("feature", lambda x: x, CPU, batch_size=16, extra=["kid"])
    scorer.compare_with(real)
    assert scorer._real["features"].unique().numel() == len(scorer._real["features"]) == 10
    assert scorer._real["mu"].item() == 24.5


def test_efficientnet_gets_images_as_it_was_trained_on_them():
    """Its first batch norm remembers the statistics of the training images, which a photo comes close to."""
    from matplotlib.cbook import get_sample_data

    extractor, seen = _scorer.pretrained("efficientnet"), []
    photo = torch.from_numpy(np.array(Image.open(get_sample_data("grace_hopper.jpg")))).permute(2, 0, 1)[None]
    extractor.network._conv_stem.register_forward_hook(lambda _, __, output: seen.append(output))
    logits = extractor.network._fc(extractor(photo))
    assert logits.argmax().item() == 652  # military uniform
    assert 0.4 < (seen[0].var((0, 2, 3)) / extractor.network._bn0.running_var).median() < 2.5


def test_a_cut_download_is_not_kept_and_one_that_was_is_fetched_again(train, images, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "hub"))
    torch.save({"weight": torch.ones(1000)}, tmp_path / "w.pth")
    shutil.copy(tmp_path / "w.pth", tmp_path / "w-6726825d.pth")
    (kept := tmp_path / "hub/hub/checkpoints").mkdir(parents=True)
    (kept / "w.pth").write_bytes(b"half")
    for cut, name, message in (
        (True, "w", "broke off"),
        (False, "w-6726825d", "SHA-256"),
        (False, "w", "does not hold"),
    ):
        with served(tmp_path, cut) as url:
            assert (
                message in train(*tiny(images, metrics="inception", metrics__weights=f"{url}/{name}.pth"), status=2).err
            )
    assert not list(kept.iterdir())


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
    scores = json.loads(fogda("evaluate", finished_run, "--json").out)["scores"]
    found = {(kind, metric): value for kind, row in scores.items() for metric, value in row.items()}
    assert found == {
        (r["weights"], r["metric"]): float(r["value"]) for r in rows(finished_run) if r["iteration"] == "8"
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_published_statistics(fogda, finished_run, images, tmp_path, dtype):
    network = proxy_from(torch.load(finished_run / "proxy.pt"))
    features = network(torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2))[0].numpy()
    np.savez(tmp_path / "stats.npz", mu=features.mean(0).astype(dtype), sigma=np.cov(features.T).astype(dtype))
    options = ["--weights", "last", "--stats", tmp_path / "stats.npz", "--data", "absent", "--json"]
    expected = next(float(row["value"]) for row in rows(finished_run) if row["iteration"] == "8")
    assert json.loads(fogda("evaluate", finished_run, *options).out)["scores"]["last"]["proxy_fd"] == pytest.approx(
        expected, 1e-3
    )
    np.savez(tmp_path / "stats.npz", mu=np.zeros(2048), sigma=np.eye(2))
    assert "128 features" in fogda("evaluate", finished_run, *options, status=2).err


def test_where_torch_refuses_its_old_format_only_the_published_weights_are_unpickled(tmp_path, monkeypatch):
    usual = torch.load
    unpickled = []

    def as_in_torch_2_16(file, weights_only, **options):
        if weights_only:
            raise pickle.UnpicklingError("Cannot use weights_only with a checkpoint that is not in the zipfile format")
        unpickled.append(file)
        return usual(file, weights_only=False, **options)

    monkeypatch.setattr(torch, "load", as_in_torch_2_16)
    torch.save({"weight": torch.ones(1)}, tmp_path / "other.pth", _use_new_zipfile_serialization=False)
    with pytest.raises(ValueError, match="cannot read safely"):
        _scorer.pretrained("inception", str(tmp_path / "other.pth"))
    assert unpickled == []
    assert _scorer.pretrained("efficientnet")(noise(1)).shape == (1, 1280)
