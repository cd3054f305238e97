"""DINOv2's features on the real weights of the small model, and the ways in which its weights are found."""

import json
import re
import shutil

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from huggingface_hub import hf_hub_download
from matplotlib.cbook import get_sample_data
from PIL import Image
from safetensors.torch import load_file, save_file
from torch.testing import assert_close

from fogda_torch.metrics import _dinov2, score
from fogda_torch.metrics._extractors import pretrained
from tests.metrics.samples import frechet_distance, noise
from tests.processes import python
from tests.server import served
from tests.tiny_runs import record, rows, tiny

SMALL = "facebook/dinov2-small"


@pytest.fixture(scope="module")
def published():
    """The published file of the small model."""
    try:
        hf_hub_download(SMALL, "config.json")
        return hf_hub_download(SMALL, "model.safetensors")
    except Exception as error:
        pytest.skip(f"{SMALL} cannot be downloaded: {error}")


def crops(count, side=32, step=16):
    """Square pieces of a photo, as (N, 3, side, side) uint8."""
    photo = torch.from_numpy(np.array(Image.open(get_sample_data("grace_hopper.jpg")))).permute(2, 0, 1)
    return torch.stack([photo[:, step * i : step * i + side, 200 : 200 + side] for i in range(count)])


def pillows_resize(images):
    pictures = [Image.fromarray(image.permute(1, 2, 0).numpy()).resize((224, 224), Image.BICUBIC) for image in images]
    return torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2)


def plain_features(images):
    """The protocol of Stein et al., with Pillow and transformers' own model."""
    from transformers import Dinov2Model

    model = Dinov2Model.from_pretrained(SMALL, use_safetensors=True).eval()
    positions = model.embeddings.position_embeddings
    grid = positions[0, 1:].reshape(37, 37, 384).permute(2, 0, 1)[None]
    grid = F.interpolate(grid, scale_factor=16.1 / 37, mode="bicubic", antialias=False)
    resampled = torch.cat([positions[0, :1], grid[0].permute(1, 2, 0).reshape(256, 384)])[None]
    model.embeddings.interpolate_pos_encoding = lambda *_: resampled

    mean = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1)
    std = torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1)
    with torch.no_grad():
        return model((pillows_resize(images) / 255 - mean) / std).last_hidden_state[:, 0]


@pytest.mark.long
def test_the_features_and_the_distance_follow_the_protocol(published, device):
    real = crops(4, step=100)
    # Five images stand for twenty, which spares the plain version most of its work.
    fake = crops(5, side=64, step=70)
    expected = plain_features(real), plain_features(fake)
    assert_close(pretrained("dinov2_small").to(device)(real.to(device)).cpu(), expected[0], atol=2e-4, rtol=0)

    found = score(fake.repeat(4, 1, 1, 1), real, metrics="dinov2_small", extra=["kid", "precision_recall"])
    assert list(found) == [f"dinov2_small_{name}" for name in ("fd", "kid", "precision", "recall")]
    distance = frechet_distance(expected[1].repeat(4, 1).double().numpy(), expected[0].double().numpy())
    assert found["dinov2_small_fd"] == pytest.approx(distance, rel=1e-4)


def test_a_local_copy_has_the_fingerprint_that_stored_runs_have(published, tmp_path):
    shutil.copy(published, tmp_path / "model.safetensors")
    assert pretrained("dinov2_small", str(tmp_path)).fingerprint == "764ea76fe7433341"


@pytest.fixture
def narrow_weights(tmp_path, monkeypatch):
    """A function that saves random weights of a one-layer model, which `dinov2_small` then stands for."""
    from transformers import Dinov2Model

    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    monkeypatch.setitem(_dinov2._ARCHITECTURES, "dinov2_small", shape)

    def save(seed):
        torch.manual_seed(seed)
        model = Dinov2Model(_dinov2._config("dinov2_small"))
        # With the usual small weights, the class token would hardly depend on the positions.
        for param in model.parameters():
            torch.nn.init.normal_(param, std=0.5)
        model.save_pretrained(tmp_path / f"weights {seed}")
        return tmp_path / f"weights {seed}"

    return save


def test_the_cached_statistics_belong_to_the_weights(narrow_weights):
    real = noise(20)
    for seed in (0, 1):
        found = score(real, real, metrics="dinov2_small", weights=narrow_weights(seed))
        assert found["dinov2_small_fd"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("fault", ["absent", "pickle", "cut short", "missing layer", "registers", "other size"])
def test_wrong_weights_are_refused(narrow_weights, fault):
    folder = narrow_weights(0)
    file = folder / "model.safetensors"
    weights = {name: value.clone() for name, value in load_file(file).items()}
    content = file.read_bytes()
    file.unlink()
    changes = {
        "registers": {"embeddings.register_tokens": torch.zeros(1, 4, 8)},
        "other size": {"layernorm.weight": torch.zeros(16)},
    }
    if fault == "pickle":
        torch.save(weights, folder / "pytorch_model.bin")
    elif fault == "cut short":
        file.write_bytes(content[:-100])
    elif fault == "missing layer":
        save_file({name: value for name, value in weights.items() if name != "layernorm.bias"}, file)
    elif fault in changes:
        save_file(weights | changes[fault], file)
    with pytest.raises(ValueError, match=r"model\.safetensors"):
        pretrained("dinov2_small", str(folder))


def test_a_run_scores_on_a_fixed_subset_and_evaluate_repeats_it(narrow_weights, train, fogda, images, tmp_path):
    weights = narrow_weights(0)
    settings = tiny(images, metrics="dinov2_small", iterations=2, metrics__samples=20, metrics__real_samples=25)
    for seed in (0, 1):
        train(*settings, f"metrics.weights='{weights}'", f"seed={seed}", f"out_dir=run{seed}")
    run = tmp_path / "run0"
    assert record(run)["settings"]["metrics"]["real_samples"] == 25
    assert record(run)["scorer"] == record(tmp_path / "run1")["scorer"]

    def evaluate(*options):
        return json.loads(fogda("evaluate", run, "--weights", "ema", "--json", *options).out)

    again = evaluate("--dinov2-weights", weights)
    assert again["scorer"] == record(run)["scorer"]
    assert again["scores"]["ema"] == {"dinov2_small_fd": float(rows(run)[-1]["value"])}
    assert evaluate("--real-samples", 30)["scorer"]["real"] not in (again["scorer"]["real"], record(run)["data"])
    assert evaluate("--real-samples", 1000)["scorer"]["real"] == record(run)["data"]
    assert "metrics.real_samples" in train("resume=run0", "metrics.real_samples=30", status=2).err
    assert "--dinov2-weights" in fogda("evaluate", run, "--metrics=proxy", "--dinov2-weights=x", status=2).err


def test_without_the_extra_one_line_comes_before_training(train, images, tmp_path, monkeypatch):
    monkeypatch.setattr(_dinov2, "find_spec", lambda _: None)
    (line,) = train(*tiny(images, metrics="dinov2", out_dir="run"), status=2).err.splitlines()
    assert "[dinov2]" in line
    assert not (tmp_path / "run").exists()


@pytest.mark.long
def test_without_the_hub_one_line_comes_before_training(images, tmp_path):
    """huggingface_hub reads its address when it is imported, so this needs a new interpreter."""
    (tmp_path / "empty").mkdir()
    with served(tmp_path / "empty") as url:
        variables = {"HF_ENDPOINT": url, "HF_HUB_CACHE": str(tmp_path / "hub")}
        settings = tiny(images, metrics="dinov2", out_dir=tmp_path / "run")
        result = python("train.py", *settings, variables=variables)
    assert result.returncode == 2, result.stderr
    assert "metrics.weights" in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "run").exists()


def test_the_script_for_small_sets(narrow_weights, finished_run, images, monkeypatch, script):
    file = narrow_weights(0) / "model.safetensors"
    monkeypatch.setattr(_dinov2, "_downloaded", lambda *_: file)
    monkeypatch.setattr(_dinov2, "_OFFSET", 0.1)  # so that it is put back

    def printed(*words):
        text = script("dinov2_scores --metrics=dinov2_small --count=20", images, *words)
        return [float(number) for number in re.findall(r"[\d.]+(?:e-\d+)?(?=[}%])", text)]

    of_real_images, of_samples = printed(f"--run={finished_run}")
    assert 0 < of_real_images < of_samples
    mean_change, largest_change = printed("--offset")
    assert 0 < mean_change <= largest_change
