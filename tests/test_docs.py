"""Every example in the manual and the README is run, and their links lead somewhere.

A block's language says how it is run:

- `python`: as it is, after the page's earlier ones.
- `sh`: line by line, with each run made small. For a script or an example, see `check_program`.
- `py`: after the page's commands, whose runs it may use.
- `bash`: an sbatch script, of which the last line is run.
- With `title="NAME"`, a block is a file that the commands may read, or the end of one.
"""

import argparse
import dataclasses
import re
import shlex
import shutil
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import yaml

import fogda_torch
from fogda_torch.check._checks import run_checks
from fogda_torch.cli import _hydra
from fogda_torch.runs._settings.schema import flattened
from tests.processes import ROOT, python
from tests.programs import main_of
from tests.tiny_runs import checkpoint

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
ARCHITECTURE = ROOT / "docs/architecture.md"
_BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
# These set a machine up, which is the subject of test_install.py and test_scripts.py.
_SETTING_UP = re.compile(r"scripts/(demo|docs|test|test-versions)( .*)?|pip install .*|source \.venv/bin/activate")
_SWEEPS_OVER_SEEDS = ("experiment=comparison", "experiment=miniature")


class Block(NamedTuple):
    language: str
    file_name: str
    text: str


def blocks(page):
    return [Block(*parts) for parts in _BLOCK.findall(page.read_text())]


def code(page, *languages):
    return [block.text for block in blocks(page) if block.language in languages and not block.file_name]


def pages_with(*languages, but=None):
    pages = [page for page in PAGES if code(page, *languages) and page != but]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.filterwarnings("error::fogda_torch.FogdaWarning")
@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    """The examples end in assertions of their own."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for text in code(page, "python"):
        exec(compile(text, page.name, "exec"), names)


@pytest.fixture
def shrunk(monkeypatch, images, quick_checks):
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
        with mock.patch("fogda_torch.runs._settings.recipes.matching_paths"):
            plan(dataclasses.replace(request, values=dict(values, resume=None)))
        for group, changes in small.items():
            values[group] = values[group] | changes
        # A command that makes the paper's run longer must still do so.
        values["iterations"] = max(values["iterations"] // 300_000, 1)
        if values["keep_every"]:
            values.update(iterations=2, keep_every=1)
        values["conditional"] = values["conditional"] or values["preset"] == "demo"
        values.update(batch_size=4, d_steps=1, compile=False)
        return plan(request)

    monkeypatch.setattr(_hydra, "plan", planned)
    # No job may reach a real cluster.
    monkeypatch.setattr("submitit.AutoExecutor", mock.MagicMock())
    monkeypatch.setattr(_hydra, "shutil", mock.Mock())

    def check_the_cpu_offline(settings, defaults, device_name, with_scores, announce):
        """The manual's GPU may not exist, and `--scores` downloads. test_check.py runs that on files of its own."""
        return run_checks(settings, defaults, "cpu", False, announce)

    monkeypatch.setattr("fogda_torch.check.internal.run_checks", check_the_cpu_offline)


@pytest.fixture
def run_command(shrunk, train, fogda, tmp_path):
    def run(words):
        if "train.py" in words:
            run_training(words[words.index("train.py") + 1 :])
        elif "fogda-train" in words:
            run_training(words[words.index("fogda-train") + 1 :])
        elif words[0] == "fogda":
            fogda(*words[1:])
        elif words[0] == "python":
            path, *arguments = words[2:] if words[1] == "-m" else words[1:]
            check_program(path, arguments)
        else:
            assert _SETTING_UP.fullmatch(" ".join(words))

    def run_training(settings):
        # With one job, joblib stays in this process, where the runs are made small.
        words = [word.replace("n_jobs=2", "n_jobs=1") for word in with_one_seed(settings)]
        train(*(re.sub(r"\d{7}\.ckpt", "0000001.ckpt", word) for word in words))
        for folder in tmp_path.glob("runs/20*"):
            shutil.rmtree(folder)

    return run


def with_one_seed(settings):
    """Further seeds of a sweep would only repeat its jobs."""
    if any(word.startswith("seed=") for word in settings):
        return [re.sub(r"^(seed=\d+)(,\d+)+$", r"\1", word) for word in settings]
    if any(word in _SWEEPS_OVER_SEEDS for word in settings):
        return [*settings, "seed=0"]
    return settings


class Parsed(Exception):
    """Ends a program as soon as it has accepted its arguments."""


def check_program(path, arguments):
    """A script or an example takes too long as it stands, so another test must run it small, with `script`.

    Here, the program's own parser must accept the manual's arguments.
    """
    path = ROOT / path.removesuffix(".py").replace(".", "/")
    assert path.is_dir() or path.with_suffix(".py").exists()
    call = re.compile(rf'\bscript\(f?"{path.name}[ "]')
    assert any(call.search(file.read_text()) for file in ROOT.glob("tests/**/test_*.py"))
    if not arguments:
        return

    def parse_and_stop(parser):
        parse(parser, arguments)
        raise Parsed

    parse = argparse.ArgumentParser.parse_args
    with mock.patch.object(argparse.ArgumentParser, "parse_args", parse_and_stop), pytest.raises(Parsed):
        main_of(path.name)()


@pages_with("sh", "bash", but=ARCHITECTURE)
def test_commands(page, run_command, tmp_path, monkeypatch):
    for block in blocks(page):
        if block.file_name:
            (tmp_path / block.file_name).write_text(block.text)
    monkeypatch.delitem(sys.modules, "nets", raising=False)
    np.savez("fid_stats_cifar10_train.npz", mu=np.zeros(128), sigma=np.eye(128))

    for line in "".join(code(page, "sh", "bash")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words:
            run_command(words)
    for text in code(page, "py"):
        exec(text, {})


@pytest.mark.long
def test_a_copy_of_the_package_trains_with_the_additions_of_the_architecture_page(tmp_path):
    for folder in ("fogda_torch", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "train.py", tmp_path)
    for block in blocks(ARCHITECTURE):
        if block.file_name:
            with (tmp_path / block.file_name).open("a") as file:
                file.write(block.text)

    (commands,) = code(ARCHITECTURE, "sh")
    # One process runs them all, which saves importing torch again.
    words = [shlex.split(line)[1:] for line in commands.splitlines()]
    program = f"import runpy, sys\nfor sys.argv in {words}: runpy.run_path(sys.argv[0], run_name='__main__')"
    result = python("-c", program, cwd=tmp_path, forked=True)
    assert result.returncode == 0, result.stderr
    assert "saved at iteration 4 of 4" in result.stdout
    assert "Optimizer: adamax, lr 0.001; absolute_error loss" in result.stdout
    assert "exp_inf" in checkpoint(tmp_path / "runs/try")["generator_optimizer"]["state"][0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_is_run_or_is_no_code(page):
    for block in blocks(page):
        assert block.file_name or block.language in ("python", "py", "sh", "bash", "text", "bibtex")
    assert code(page, "sh") or not code(page, "py")


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_in_a_clone(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / (target or page.name)
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in map(anchor_of, headings)


def test_the_home_page_links_to_every_page():
    home = (ROOT / "docs/index.md").read_text()
    pages = [page.name for page in ROOT.glob("docs/*.md") if page.name != "index.md"]
    assert [name for name in pages if f"]({name})" not in home] == []


def test_the_reference_has_every_setting():
    text = (ROOT / "docs/reference.md").read_text()
    config = yaml.safe_load((ROOT / "configs/config.yaml").read_text())
    del config["defaults"], config["hydra"]
    assert [key for key in flattened(config) if f"`{key}`" not in text] == []


def test_the_reference_has_every_choice():
    text = (ROOT / "docs/reference.md").read_text()
    assert [file.stem for file in ROOT.glob("configs/*/*.yaml") if f"`{file.stem}`" not in text] == []


def test_the_citation_has_the_packages_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == fogda_torch.__version__
