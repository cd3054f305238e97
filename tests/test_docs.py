"""Every example in the docs is run, and every public name is in the reference."""

import dataclasses
import importlib.util
import re
import shlex
import shutil
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
import torch
import yaml

import fogda_torch
from fogda_torch import constraints, games, gan, metrics, runs, vi
from fogda_torch.cli import _hydra
from fogda_torch.runs._settings.schema import flattened
from tests.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# These are too long for a test as they stand. Other tests run them at a small size.
RUN_ELSEWHERE = re.compile(
    r"scripts/(demo|test|test-versions)|fogda check|pip install .*|python -m scripts\.\w+.*|source \.venv/bin/activate"
)


def blocks(page):
    found = defaultdict(list)
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL):
        found[language].append(text)
    return found


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)[language]], ids=lambda page: page.name)


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    """The examples end in assertions of their own."""
    monkeypatch.chdir(tmp_path)
    names = {"model": torch.nn.Linear(1, 1)}
    for text in blocks(page)["python"]:
        exec(compile(text, page.name, "exec"), names)


@pytest.fixture
def shrunk(monkeypatch, images):
    """Each command's settings are composed and checked as typed; only then is the run made small."""
    plan = _hydra.plan
    small = {
        "data": {"name": "images", "path": str(images), "size": 32, "range": None},
        "model": {"g_width": 1, "d_width": 1},
        "metrics": {"name": "proxy", "samples": 20},
        "trainer": {"devices": 1, "accelerator": "cpu"},
    }

    def planned(request):
        values = request.values
        with mock.patch("fogda_torch.runs._settings.recipes.matches"):
            plan(dataclasses.replace(request, values=dict(values, resume=None)))
        values |= {name: values[name] | changes for name, changes in small.items()}
        values |= {"iterations": values["iterations"] // 300_000 or 1, "batch_size": 4, "d_steps": 1, "compile": False}
        values |= {"conditional": values["conditional"] or values["preset"] == "demo"}
        return plan(request)

    monkeypatch.setattr(_hydra, "plan", planned)
    # No job may reach a real cluster.
    monkeypatch.setattr("submitit.AutoExecutor", mock.MagicMock())
    monkeypatch.setattr(_hydra, "shutil", mock.Mock())
    monkeypatch.setattr("fogda_torch.gan._sampling._CALIBRATION", (1, 4))
    monkeypatch.setattr("fogda_torch.runs._outputs.samples._PER_CLASS", 1)


@pages_with("sh")
def test_commands(page, shrunk, train, fogda, tmp_path):
    for text in blocks(page)["csv"]:
        (tmp_path / "payoff.csv").write_text(text)
    np.savez("fid_stats_cifar10_train.npz", mu=np.zeros(128), sigma=np.eye(128))
    for line in "".join(blocks(page)["sh"]).splitlines():
        words = shlex.split(line, comments=True)
        if "train.py" in words:
            # With one job, joblib stays in this process, where the runs are made small.
            train(*(word.replace("n_jobs=2", "n_jobs=1") for word in words[words.index("train.py") + 1 :]))
            for folder in tmp_path.glob("runs/20*"):
                shutil.rmtree(folder)
        elif words[0] == "fogda" and words[1] != "check":
            assert fogda(*words[1:]).out
        else:
            assert RUN_ELSEWHERE.fullmatch(" ".join(words))
            assert words[0] != "python" or importlib.util.find_spec(words[2])
    # These go on from the page's runs.
    for text in blocks(page)["py"]:
        exec(text.replace("arange(10)", "arange(10) % 2"), names := {"torch": torch})
        assert names["images"].shape == (10, 3, 32, 32)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert set(blocks(page)) <= {"python", "py", "sh", "bash", "csv", "bibtex"}
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / (target or page.name)
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name_and_setting():
    text = (ROOT / "docs/reference.md").read_text()
    names = [name for module in (fogda_torch, constraints, games, gan, metrics, runs, vi) for name in module.__all__]
    config = yaml.safe_load((ROOT / "configs/config.yaml").read_text())
    keys = flattened({key: value for key, value in config.items() if key not in ("defaults", "hydra")})
    assert [name for name in [*names, *keys] if not re.search(rf"[`.]{re.escape(name)}[`(]", text)] == []
