"""Signals, full disks, ranks and launchers, with train.py in processes of its own."""

import contextlib
import itertools
import json
import os
import signal

import pytest

from tests.processes import QUICK_TRAIN, USUAL_STARTUP, python, started, torchrun, wait_for
from tests.tiny_runs import assert_same_training, checkpoint, record, rows, score, tiny

SCORED = {"optimizer": "la_fogda", "n": 3, "metrics": "proxy", "metrics.samples": 20, "metrics.every": 25}
# A launcher's worker learns a snapshot's statistics from all the usual latents, which is quicker in few batches.
LARGE_BATCH = 32
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.mark.long
def test_a_run_survives_ctrl_c_and_sigkill(train, images, tmp_path):
    """SIGTERM is sent in the test of two ranks."""
    run = tmp_path / "run"
    settings = {**SCORED, "model": "dcgan", "accumulate": 2, "clip": 1}
    # Each signal, the exit status that it gives, and the status that it leaves in run.json.
    endings = [(signal.SIGINT, 130, "stopped"), (signal.SIGKILL, -9, "running")]

    words = tiny(images, **settings, iterations=10**6, checkpoint_every=1, out_dir=run)
    done = 0
    for number, exit_status, run_status in endings:
        # A killed process does not shut down, so a fork shows all of that ending.
        is_killed = number == signal.SIGKILL
        with started(tmp_path, QUICK_TRAIN, *words, forked=is_killed) as process:
            wait_for(run, done + 4, process)
            assert "another process" in train(f"resume={run}", status=2).err
            process.send_signal(number)
            assert process.wait(60) == exit_status
        assert record(run)["status"] == run_status
        done = checkpoint(run)["iteration"]
        words = [f"resume={run}"]

    train(f"resume={run}", f"iterations={done + 5}")
    train(*tiny(images, **settings, iterations=done + 5, out_dir="whole"))
    assert_same_training(run, tmp_path / "whole")
    assert rows(run) == rows(tmp_path / "whole")


def fast(images, **changes):
    """A tiny run of `experiment=fast`, with the settings fixed that would otherwise follow `iterations`."""
    return tiny(images, experiment="fast", d_steps=1, n=3, ema_decay=0.9, **changes)


@pytest.mark.long
def test_a_killed_fast_run_resumes_bit_for_bit(train, images, tmp_path):
    run = tmp_path / "run"
    words = fast(images, iterations=10**6, checkpoint_every=1, out_dir=run)
    with started(tmp_path, QUICK_TRAIN, *words, forked=True) as process:
        wait_for(run, 4, process)
        process.send_signal(signal.SIGKILL)
        assert process.wait(60) == -signal.SIGKILL
    end = checkpoint(run)["iteration"] + 5

    train(f"resume={run}", f"iterations={end}")
    train(*fast(images, iterations=end, out_dir="whole"))
    assert_same_training(run, tmp_path / "whole")


@pytest.mark.long
def test_two_ranks_of_a_fast_run_agree_after_each_iteration(images, tmp_path):
    words = fast(images, conditional="true", iterations=4, out_dir=tmp_path / "run")
    checked = python(*torchrun("tests/runs/checked_train.py", *words), forked=True)
    assert checked.returncode == 0, checked.stderr
    assert checked.stdout.count("ranks agree") == 2 * 4


def test_a_signal_during_scoring_loses_no_row(train, images, tmp_path, monkeypatch):
    from fogda_torch.metrics._scorer import Scorer

    scorers_score = Scorer.score
    calls = itertools.count(1)

    def interrupted_the_third_time(*arguments):
        if next(calls) == 3:
            signal.raise_signal(signal.SIGTERM)
        return scorers_score(*arguments)

    monkeypatch.setattr(Scorer, "score", interrupted_the_third_time)
    train(*tiny(images, **SCORED, model="dcgan", iterations=3, out_dir="run"), status=143)
    assert {row["iteration"] for row in rows(tmp_path / "run")} == {"0"}
    train("resume=run")
    train(*tiny(images, **SCORED, model="dcgan", iterations=3, out_dir="whole"))
    assert rows(tmp_path / "run") == rows(tmp_path / "whole")


def test_a_full_disk_leaves_the_last_checkpoint_whole(train, images, tmp_path):
    import resource

    train(*tiny(images, model="dcgan", iterations=2, out_dir="run"))
    before = (tmp_path / "run/checkpoints/last.ckpt").read_bytes()
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, hard_limit))
    try:
        message = train("resume=run", "iterations=4", status=1).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft_limit, hard_limit))
    assert "could not write" in message
    assert "resume=run" in message
    assert [file.read_bytes() for file in (tmp_path / "run/checkpoints").iterdir()] == [before]
    train("resume=run")
    assert checkpoint(tmp_path / "run")["iteration"] == 4


@pytest.mark.long
def test_two_ranks_stop_together_resume_and_agree_with_torchrun(images, tmp_path, fogda):
    run = tmp_path / "run"
    whole = tmp_path / "whole"
    recipe = {"conditional": "true", "augment": "[flip,color]", "loss": "relativistic", "loss.gp": 1}
    settings = {**SCORED, **recipe, "metrics.batch_size": 6, "metrics.extra": "[kid]", "checkpoint_every": 1}

    # Lightning starts the second rank, and only the first gets the signal.
    words = tiny(images, **settings, iterations=10**6, trainer__devices=2, out_dir=run)
    with started(tmp_path, QUICK_TRAIN, *words, forked=True) as process:
        wait_for(run, 4, process)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
    end = checkpoint(run)["iteration"] + 4
    resumed = python(QUICK_TRAIN, f"resume={run}", f"iterations={end}", cwd=tmp_path, variables=USUAL_STARTUP)
    assert resumed.returncode == 0, resumed.stderr
    assert resumed.stdout.count("Run finished") == 1

    # This entry point also asserts, after every iteration, that the ranks hold equal weights.
    words = tiny(images, **settings, iterations=end, trainer__max_time="00:01:00:00", out_dir=whole)
    checked = python(*torchrun("tests/runs/checked_train.py", *words), forked=True)
    assert checked.returncode == 0, checked.stderr
    assert checked.stdout.count("ranks agree") == 2 * end
    assert_same_training(run, whole)
    assert rows(run) == rows(whole)
    assert len(list((whole / "tensorboard").iterdir())) == 1

    # The shared scoring equals that of one process.
    alone = json.loads(fogda("evaluate", run, "--weights", "last", "--json").out)["scores"]["last"]
    assert alone["proxy_fd"] == pytest.approx(score(run, end, "last", "proxy_fd"), rel=1e-5)


@pytest.mark.parametrize(
    "launcher", ["hydra/launcher=basic", "hydra/launcher=joblib hydra.launcher.n_jobs=2"], ids=["basic", "joblib"]
)
def test_a_diverged_job_does_not_end_a_sweep(train, images, tmp_path, launcher):
    words = tiny(images, model="dcgan", batch_size=LARGE_BATCH, lr="1e38,1e-3", iterations=3, out_dir="sweep")
    train("-m", *words, *launcher.split())
    assert record(tmp_path / "sweep/0")["status"] == "diverged"
    assert record(tmp_path / "sweep/1")["status"] == "finished"


def test_a_sweeps_worker_gives_a_warning_as_one_line(train, images, monkeypatch):
    """A launcher calls the job in a new process, outside all that the command has set up."""
    monkeypatch.setattr("fogda_torch.cli.plain_errors", contextlib.nullcontext)
    err = train("-m", *tiny(images, model="dcgan", optimizer="adam", alpha=10, iterations=1, out_dir="sweep")).err
    assert "warning: alpha " in err


@pytest.mark.long
def test_a_pre_empted_submitit_job_is_requeued_and_resumes(train, images, tmp_path):
    import psutil

    run = tmp_path / "sweep/0"
    recipe = {"model": "dcgan", "optimizer": "la_fogda", "d_steps": 1}
    settings = {**recipe, "iterations": 100, "checkpoint_every": 5, "metrics.every": 1000}
    words = tiny(images, **settings, out_dir="sweep")
    with started(tmp_path, QUICK_TRAIN, "cluster=local", *words, forked=True) as process:
        wait_for(run, 5, process)
        family = psutil.Process(process.pid).children(recursive=True)
        (job,) = [member for member in family if "submitit.core._submit" in member.cmdline()]
        # What SLURM sends: first SIGTERM, then the signal on which submitit requeues.
        job.send_signal(signal.SIGTERM)
        wait_for(run, record(run)["iteration"] + 10, process)
        job.send_signal(signal.SIGUSR2)
        assert process.wait(200) == 0
    log = "".join(file.read_text() for file in (tmp_path / "sweep/.submitit").rglob("*.out"))
    assert log.index("Run stopped") < log.index("Run finished")
    train(*tiny(images, **settings, out_dir="whole"))
    assert_same_training(run, tmp_path / "whole")
