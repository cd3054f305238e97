"""Paths, flags and config files mean the same in every kind of command, and none is ignored."""

import io
import shutil
import sys

import pytest
import yaml

from tests.processes import ROOT
from tests.tiny_runs import assert_same_training, record, tiny


@pytest.fixture
def quick(images):
    """A function that gives the settings of a run of one iteration."""

    def settings(path=images, **changes):
        return tiny(path, model="dcgan", iterations=1, **changes)

    return settings


def test_paths_and_flags_in_a_sweep(train, quick, images, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("cats, dogs (1)", "bären"):
        (tmp_path / name).mkdir()
        shutil.copy(images, tmp_path / name)
    first, *others = quick("cats, dogs (1)/images.npz,bären/images.npz", out_dir="~/a, b")
    train(first, "-m", *others)
    sweep = tmp_path / "home/a, b"
    assert record(sweep / "0")["settings"]["data"]["path"] == str(tmp_path / "cats, dogs (1)/images.npz")
    assert record(sweep / "1")["settings"]["data"]["path"] == str(tmp_path / "bären/images.npz")

    mistyped = train("-m", *quick("cats, dogs (1)/image.npz"), status=2)
    assert "cats, dogs (1)/image.npz" in mistyped.err
    assert "images.npz" in mistyped.err


@pytest.mark.parametrize("flags", ["--config-path a", "-cp a -cn config", "--config-name=a/config.yaml"])
def test_a_runs_own_config_repeats_it(train, quick, tmp_path, flags):
    train(*quick(optimizer="lagda", loss="wgan_gp", augment="[flip]", seed=3, out_dir="a"))
    assert "warning" not in train(*flags.split(), "out_dir=b").err
    assert_same_training(tmp_path / "a", tmp_path / "b")
    assert record(tmp_path / "a")["settings"] == record(tmp_path / "b")["settings"]


def test_the_command_line_wins_over_a_flat_file(train, quick, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "optimizer: lagda\nlr: 0.5\nlr_g: 0.5\nseed: 7\nalpha: 7\nmodel:\n  latent_dim: 3\n"
    )
    assert "warning: alpha " in train("--config-name", "mine", *quick(out_dir="run")).err
    found = record(tmp_path / "run")["settings"]
    assert found["optimizer"]["name"] == "lagda"
    assert found["lr_g"] == 0.01  # it follows the command line's lr
    assert found["seed"] == 7
    assert found["model"]["latent_dim"] == 3


@pytest.mark.parametrize(("text", "message"), [("sede: 7", "seed"), ("- 1", "key: value"), ("a: [", "YAML")])
def test_a_faulty_flat_file_is_refused(train, quick, tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    assert message in train("--config-name", "mine", *quick(), status=2).err


def test_a_copy_of_the_config_folder_without_the_newer_keys_still_works(train, quick, tmp_path):
    main = shutil.copytree(ROOT / "configs", tmp_path / "conf") / "config.yaml"
    kept = [line for line in main.read_text().splitlines() if not line.startswith(("schedule", "augment", "  decoder"))]
    main.write_text("\n".join(kept))
    train("--config-path", "conf", *quick(out_dir="run"))
    assert record(tmp_path / "run")["settings"]["data"]["decoder"] == 2


def test_an_edited_experiment_file_is_named_on_resume(train, quick, tmp_path):
    mine = tmp_path / "conf/experiment/mine.yaml"
    mine.parent.mkdir(parents=True)
    mine.write_text("# @package _global_\nlog_every: 2\nn: 5\n")
    own = ["--config-dir", "conf", "experiment=mine"]
    train(*own, *quick(out_dir="run"))
    assert "warning" not in train(*own, "resume=run").err
    mine.write_text("# @package _global_\nlog_every: 4\nn: 1000\n")
    assert "keeps log_every=2 (not 4), n=5 (not 1000)" in train(*own, "resume=run").err
    assert "n=5" in train(*own, *quick(out_dir="run", resume="auto"), status=2).err


SETTINGS = "# @package _global_\r\nseed: 7\r\ninit_from: bären\r\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("flags", ["--config-name experiment/mine.yaml", "--config-dir . experiment=mine"])
def test_a_settings_file_is_read_in_any_unicode_encoding(train, tmp_path, encoding, flags):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_bytes(SETTINGS.encode(encoding))
    found = yaml.safe_load(train(*flags.split(), "--cfg", "job").out)
    assert found["seed"] == 7
    assert found["init_from"] == "bären"


@pytest.mark.parametrize("flags", ["--config-name experiment/mine.yaml", "--config-dir . experiment=mine"])
def test_a_legacy_code_page_gets_one_line(train, tmp_path, flags):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_bytes(SETTINGS.encode("cp1252"))
    err = train(*flags.split(), "--cfg", "job", status=2).err
    assert "mine.yaml, line 3" in err
    assert "UTF-8" in err
    assert err.count("\n") == 1


def test_a_terminal_without_unicode_does_not_end_the_command(train, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    train("init_from=bären", "--cfg", "job")
    assert rb"init_from: b\xe4ren" in terminal.buffer.getvalue()


@pytest.mark.parametrize("file", sorted(ROOT.glob("configs/experiment/*.yaml")), ids=lambda file: file.stem)
def test_each_experiment_can_be_printed_with_its_values_worked_out(train, file):
    printed = train(f"experiment={file.stem}", "--cfg", "job", "--resolve").out
    assert "${" not in printed
    assert len(yaml.safe_load(printed)["optimizer"]["betas"]) == 2
