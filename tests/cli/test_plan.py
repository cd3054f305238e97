"""Repeating the command of a run whose preset has since changed."""

import pytest

from fogda_torch import __version__
from fogda_torch._common.checks import InputError
from fogda_torch.cli._hydra import planned_job

PRESETS = ["demo", "fast", "miniature", "recommended"]


def command_of_a_run(preset, release, folder):
    """Write the record of a run that `release` started, when the preset had n=7."""
    command = [f"experiment={preset}", f"out_dir={folder}", "resume=auto"]
    job = planned_job([*command, "n=7"])
    environment = {"fogda_torch": release, "from_iteration": 0}
    job.folder.write_record({"settings": job.settings.plain(), "recipe": {}, "environments": [environment]})
    return command


@pytest.mark.parametrize("preset", PRESETS)
def test_a_run_of_an_earlier_release_keeps_its_own_values(preset, tmp_path):
    job = planned_job(command_of_a_run(preset, "0.0.1", tmp_path))
    assert job.resume
    assert job.settings.flat()["n"] == 7


def test_a_run_of_this_release_must_still_fit_its_command(tmp_path):
    command = command_of_a_run("miniature", __version__, tmp_path)
    with pytest.raises(InputError, match="n=7"):
        planned_job(command)
