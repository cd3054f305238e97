"""Random histories of a run: stops, kills, branches, going back, changes, and checkpoints that are damaged or lost."""

import hashlib
import itertools
import os
import random
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from fogda_torch import FOGDAVI
from tests.tiny_runs import assert_same_training, checkpoint, record, tiny

FIRST_RATE = 0.01


class Killed(BaseException):
    """Nothing in the package catches it, so the files stay as SIGKILL would leave them."""


@contextmanager
def killed_before_file_operation(number):
    """Inside the block, the process dies just before it changes a name in a run's folder for the `number`th time."""
    calls = itertools.count()

    def mortal(operation):
        def call(path, *arguments, **options):
            # A half-written file is hidden, and the cache is elsewhere.
            is_of_a_run = not os.path.isabs(path) and (operation is not unlink or not Path(path).name.startswith("."))
            if is_of_a_run and next(calls) == number:
                raise Killed
            return operation(path, *arguments, **options)

        return call

    unlink = Path.unlink
    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        patch.setattr(os, "link", mortal(os.link))
        patch.setattr(Path, "replace", mortal(Path.replace))
        patch.setattr(Path, "unlink", mortal(unlink))
        yield


def start_run(train, images, iterations):
    settings = {"model": "dcgan", "model.latent_dim": 2, "d_steps": 1, "metrics.every": 100, "keep_every": 2}
    train(*tiny(images, **settings, iterations=iterations, lr=FIRST_RATE, out_dir="run"))


def content_of(file):
    """A checkpoint, or `None` for one that this test has damaged."""
    return torch.load(file, weights_only=True) if file.stat().st_size > 100 else None


def digest(generator_weights):
    return hashlib.sha256(b"".join(value.detach().numpy().tobytes() for value in generator_weights)).hexdigest()


def states_on_disk(pattern):
    contents = filter(None, map(content_of, Path().rglob(pattern)))
    return {digest(content["weights"]["last"].values()) for content in contents}


@contextmanager
def watching_the_generator():
    """Gives, for each state that the generator reaches, the learning rates of all the steps that led to it."""
    histories = {}
    so_far = []

    def is_of_the_generator(optimizer):
        return isinstance(optimizer, FOGDAVI) and optimizer.param_groups[0]["params"][0].ndim == 2

    def before(optimizer, *_):
        if is_of_the_generator(optimizer):
            (group,) = optimizer.param_groups
            so_far[:] = [*histories.get(digest(group["params"]), []), group["lr"]]

    def after(optimizer, *_):
        if is_of_the_generator(optimizer):
            histories[digest(optimizer.param_groups[0]["params"])] = list(so_far)

    with register_optimizer_step_pre_hook(before), register_optimizer_step_post_hook(after):
        yield histories


def rates_by_the_record(found):
    """The generator's learning rate in each iteration, as run.json tells it."""
    rates = [found["settings"]["lr_g"]] * found["iteration"]
    for change in reversed(found["changes"]):
        if change["setting"] == "lr_g":
            rates[: change["iteration"]] = [change["old"]] * change["iteration"]
    return rates


@pytest.mark.parametrize("seed", range(3))
def test_no_history_loses_a_good_checkpoint_or_misleads_run_json(train, images, seed):
    rng = random.Random(seed)
    runs = [Path("run")]
    with watching_the_generator() as histories:
        start_run(train, images, iterations=4)
        for turn in range(7):
            run = rng.choice(runs)
            files = sorted(run.glob("checkpoints/*.ckpt"))
            good = [file for file in files if content_of(file)]
            if len(good) > 1 and rng.random() < 0.4:
                victim = good.pop(rng.choice([-1, rng.randrange(len(good))]))
                rng.choice([Path.unlink, lambda file: file.unlink() or file.write_bytes(b"half")])(victim)
            source = rng.choice(good)
            words = [f"resume={source}", f"iterations={content_of(source)['iteration'] + rng.randint(1, 3)}"]
            words += rng.choice([[], [f"lr={rng.choice([0.001, 0.003, FIRST_RATE])}"], ["clip=0.5", "accumulate=2"]])
            is_branch = rng.random() < 0.3
            target = Path(f"branch{turn}") if is_branch else run
            words += [f"out_dir={target}"] * is_branch

            # Only going on from last.ckpt in its own folder may replace it.
            moves_on = not is_branch and content_of(source)["iteration"] == record(run)["iteration"]
            precious = states_on_disk("0*.ckpt" if moves_on or source.name == "last.ckpt" else "*.ckpt")
            if not is_branch and rng.random() < 0.4:
                with killed_before_file_operation(rng.randrange(10)):
                    train(*words)
            train(*words)
            runs += [target] * is_branch

            assert precious <= states_on_disk("*.ckpt")
            found = record(target)
            assert histories[digest(checkpoint(target)["weights"]["last"].values())] == rates_by_the_record(found)
            assert checkpoint(target)["settings"] == found["settings"]
            for file in target.glob("checkpoints/0*.ckpt"):
                assert int(file.stem) <= found["iteration"]


@pytest.mark.long
def test_a_kill_at_any_point_of_going_back_leaves_a_run_that_resumes(train, images):
    start_run(train, images, iterations=5)
    Path("run").rename("whole")
    precious = states_on_disk("*.ckpt")
    starts = set()
    for number in range(11):
        shutil.copytree("whole", f"{number}/run")
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(str(number))
            with killed_before_file_operation(number):
                train("resume=run/checkpoints/0000002.ckpt")
            assert precious <= states_on_disk("*.ckpt")
            starts.add(checkpoint(Path("run"))["iteration"])
            train("resume=run")
            assert precious <= states_on_disk("*.ckpt")
            assert_same_training(Path("run"), Path("../whole"))
    assert starts == {2, 5}
