"""A missing extra is answered with a command that fits the way in which the package was installed."""

import importlib.metadata
import json
import shlex
import sys
from unittest import mock

import pytest

from fogda_torch.cli._errors import install_hint

COMMIT = "0123456789abcdef0123456789abcdef01234567"
GIT = {"vcs": "git", "commit_id": COMMIT, "requested_revision": "main"}
AS_INSTALLED = ["fogda-torch[gan]==1.2.3"]


@pytest.fixture
def record(tmp_path, monkeypatch):
    """The place for the direct_url.json of an installed fogda-torch 1.2.3, which is found before any other."""
    folder = tmp_path / "site/fogda_torch-1.2.3.dist-info"
    folder.mkdir(parents=True)
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: fogda-torch\nVersion: 1.2.3\n")
    monkeypatch.syspath_prepend(folder.parent)
    return folder / "direct_url.json"


def pip_arguments():
    """What a shell would hand to `pip install`, given the hint."""
    start = f"install it with: {shlex.quote(sys.executable)} -m pip install "
    hint = install_hint("gan")
    assert hint.startswith(start)
    return shlex.split(hint.removeprefix(start))


@pytest.mark.parametrize(("info", "flags"), [({}, []), ({"editable": True}, ["--editable"])])
def test_a_local_folder(record, tmp_path, info, flags):
    clone = tmp_path / "Jörg's clone; $HOME"
    clone.mkdir()
    record.write_text(json.dumps({"url": clone.as_uri(), "dir_info": info}))
    assert pip_arguments() == [*flags, f"{clone}[gan]"]


def test_a_wheel_file(record, tmp_path):
    wheel = tmp_path / "fogda_torch-1.2.3-py3-none-any.whl"
    wheel.touch()
    record.write_text(json.dumps({"url": wheel.as_uri(), "archive_info": {}}))
    assert pip_arguments() == [f"{wheel}[gan]"]


def test_a_wheel_on_a_server(record):
    record.write_text(json.dumps({"url": "https://me:secret@example.invalid/a.whl", "archive_info": {}}))
    assert pip_arguments() == ["fogda-torch[gan] @ https://example.invalid/a.whl"]


@pytest.mark.parametrize(
    ("recorded", "shown"),
    [
        ("https://example.invalid/a.git", "https://example.invalid/a.git"),
        ("https://me:secret@example.invalid:8443/a.git", "https://example.invalid:8443/a.git"),
        ("https://secret@example.invalid/a.git", "https://example.invalid/a.git"),
        ("ssh://git@example.invalid/a.git", "ssh://git@example.invalid/a.git"),
        ("ssh://git:secret@example.invalid/a.git", "ssh://git@example.invalid/a.git"),
    ],
)
def test_a_git_url_keeps_its_commit_and_loses_its_secret(record, recorded, shown):
    record.write_text(json.dumps({"url": recorded, "vcs_info": GIT}))
    assert pip_arguments() == [f"fogda-torch[gan] @ git+{shown}@{COMMIT}"]


def test_a_folder_inside_a_local_repository(record, tmp_path):
    record.write_text(json.dumps({"url": tmp_path.as_uri(), "vcs_info": GIT, "subdirectory": "vendor/fogda"}))
    assert pip_arguments() == [f"fogda-torch[gan] @ git+{tmp_path.as_uri()}@{COMMIT}#subdirectory=vendor/fogda"]


def test_a_source_that_is_gone_is_not_named(record, tmp_path):
    record.write_text(json.dumps({"url": (tmp_path / "deleted").as_uri(), "dir_info": {}}))
    assert pip_arguments() == AS_INSTALLED


def test_a_signed_url_is_not_named(record):
    record.write_text(json.dumps({"url": "https://example.invalid/a.whl?token=secret", "archive_info": {}}))
    assert pip_arguments() == AS_INSTALLED


@pytest.mark.parametrize("content", [None, "{", "{}", "[]"])
def test_a_record_that_is_missing_or_damaged(record, content):
    if content is not None:
        record.write_text(content)
    assert pip_arguments() == AS_INSTALLED


def test_an_environment_without_pip_gets_no_pip_command(record, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(record.parents[1])])
    assert install_hint("gan").endswith(" 'fogda-torch[gan]==1.2.3'")


def test_a_hint_asks_no_finder_for_pip(record, monkeypatch):
    """That of setuptools would then leave the process unable to compile."""
    finder = mock.Mock(spec=["find_spec"])
    finder.find_spec.return_value = None
    monkeypatch.setattr(sys, "meta_path", [finder, *sys.meta_path])
    assert pip_arguments() == AS_INSTALLED
    assert "pip" not in [call.args[0] for call in finder.find_spec.call_args_list]


def test_a_package_that_is_not_installed_is_not_asked_for_by_name(monkeypatch):
    monkeypatch.setattr(
        importlib.metadata, "distribution", mock.Mock(side_effect=importlib.metadata.PackageNotFoundError)
    )
    assert install_hint("gan").endswith('pip install ".[gan]"')


def test_a_missing_launcher_gets_the_hint(train, record):
    err = train("-m", "hydra/launcher=joblib_that_is_missing", status=2).err
    assert err.endswith("-m pip install 'fogda-torch[sweep]==1.2.3'\n")
