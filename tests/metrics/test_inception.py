"""Inception's scores, and the ways in which its weights are fetched and checked."""

import json
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
import torch_fidelity
from torch.testing import assert_close

from fogda_torch.gan._images import to_uint8
from fogda_torch.gan._sampling import latents
from fogda_torch.metrics import _inception, _measures
from fogda_torch.metrics._extractors import pretrained
from fogda_torch.runs import load_generator
from tests.metrics.samples import noise
from tests.server import served
from tests.tiny_runs import tiny


class Images(torch.utils.data.TensorDataset):
    def __getitem__(self, index):
        return self.tensors[0][index]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("small_inception_input")
def test_inception_scores_equal_torch_fidelitys_own(seeded_inception, fogda, finished_run, tmp_path, monkeypatch):
    # Both end in the same function of torch-fidelity, whose eigenvalues take seconds. So its arguments are compared.
    distance = mock.Mock(return_value={"frechet_inception_distance": 12.5})
    monkeypatch.setattr(_measures, "fid_statistics_to_metric", distance)
    monkeypatch.setattr("torch_fidelity.metrics.fid_statistics_to_metric", distance)
    real = noise(6)
    np.save(tmp_path / "real.npy", real)
    with served(seeded_inception.parent) as url:
        options = ["--metrics", "inception", "--inception-weights", f"{url}/weights.pth", "--samples", 20]
        options += ["--weights", "last", "--data", tmp_path / "real.npy", "--json"]
        out = fogda("evaluate", finished_run, *options).out
    ours = json.loads(out)["scores"]["last"]

    generator = load_generator(finished_run, "last")
    fake = to_uint8(generator(latents(20, 128, 0, "scores")))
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
    our_moments, their_moments = (call.args[:2] for call in distance.call_args_list)
    assert_close(our_moments, their_moments, rtol=1e-4, atol=1e-6, check_dtype=False)
    assert ours["fid"] == 12.5
    assert ours["is"] - 1 == pytest.approx(theirs["inception_score_mean"] - 1, rel=1e-3)
    assert ours["is"] > 1.0001


def test_missing_weights_stop_the_run_before_it_starts(train, images, tmp_path, monkeypatch):
    with served(tmp_path) as url:
        monkeypatch.setattr(_inception, "URL_INCEPTION_V3", f"{url}/absent.pth")
        message = train(*tiny(images, metrics="inception", out_dir="run"), status=2).err
    for option in ("metrics.weights", "metrics=proxy", "metrics=none"):
        assert option in message
    assert not (tmp_path / "run").exists()


def test_a_weights_file_is_never_unpickled_unchecked(train, images, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "opened"), "w")

    torch.save(Trap(), tmp_path / "trap.pth")
    (tmp_path / "old_trap.pth").write_bytes(pickle.dumps(Trap(), 2))
    torch.save({"weight": torch.ones(1)}, tmp_path / "other.pth")
    messages = {
        "trap.pth": "more than tensors",
        "old_trap.pth": "damaged",
        "other.pth": "does not hold",
        "absent.pth": "no file",
    }
    for name, message in messages.items():
        assert message in train(*tiny(images, metrics="inception", metrics__weights=name), status=2).err
    assert not (tmp_path / "opened").exists()


def test_a_cut_download_is_not_kept_and_one_that_was_is_fetched_again(train, images, tmp_path, monkeypatch):
    def refusal(file, cut=False):
        with served(tmp_path, cut) as url:
            return train(*tiny(images, metrics="inception", metrics__weights=f"{url}/{file}"), status=2).err

    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "hub"))
    for file in ("w.pth", "w-6726825d.pth"):
        torch.save({"weight": torch.ones(1000)}, tmp_path / file)
    downloads = tmp_path / "hub/hub/checkpoints"
    downloads.mkdir(parents=True)
    (downloads / "w.pth").write_bytes(b"half")

    assert " bytes" in refusal("w.pth", cut=True)
    assert "SHA-256" in refusal("w-6726825d.pth")
    assert "does not hold" in refusal("w.pth")
    assert list(downloads.iterdir()) == []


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
    with pytest.raises(ValueError, match=r"torch 1.6"):
        pretrained("inception", str(tmp_path / "other.pth"))
    assert unpickled == []
    assert pretrained("efficientnet")(noise(1)).shape == (1, 1280)
