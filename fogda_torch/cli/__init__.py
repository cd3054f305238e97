"""The commands `fogda` and `fogda-train`, as functions.

Both print an error as one line and end with `SystemExit`. With `FOGDA_TRACEBACK=1` in the environment, they also
print the traceback behind it.
"""

from fogda_torch.cli._errors import plain_errors

__all__ = ["main", "train"]


def main(arguments: list[str] | None = None) -> None:
    """Run the command `fogda`, which checks a machine, uses saved runs and solves matrix games.

    The first argument is `check`, `sample`, `evaluate`, `report` or `game`, and `--help` after it lists its options.
    `game` needs torch and NumPy alone. The others need the `gan` extra.

    Args:
        arguments: The words that would follow `fogda` in a shell. By default they are those of `sys.argv`.

    Raises:
        SystemExit: With status 2 for a bad option or file, or a missing extra. With 1 if a check fails, a game's gap
            is not reached, or the system fails the command, as with a full disk. With 3 if the samples are not finite,
            130 after Ctrl-C, and 0 after `--help` or `--version`.

    Examples:
        >>> import tempfile
        >>> from pathlib import Path
        >>> from fogda_torch.cli import main
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     payoffs = Path(folder, "game.csv")
        ...     _ = payoffs.write_text("2,-1\\n-1,1\\n")
        ...     main(["game", str(payoffs)])  # doctest: +ELLIPSIS
        A 2 x 2 game. The row player minimises.
        value: 0.2
        ...
    """
    from fogda_torch.cli._commands import dispatch

    with plain_errors():
        dispatch(arguments)


def train() -> None:
    """Run the command `fogda-train`, which trains a GAN. A clone's `train.py` is the same command.

    It takes its arguments from `sys.argv`, as Hydra does: settings as `key=value`, a choice from a config group as
    `group=option`, and `-m` to sweep over comma-separated values. With none, it trains the paper's run. It needs the
    `gan` extra.

    Raises:
        SystemExit: With status 2 for a bad setting or file, a setting that needs too much memory, or a missing extra.
            With 3 if a single run diverges, and with 1 if the system fails it, as with a full disk. A run that a signal
            stops is saved first, and the status is 128 plus the signal's number.

    Examples:
        With `--cfg job` it prints the settings, and trains nothing:

        >>> from unittest import mock
        >>> from fogda_torch.cli import train
        >>> with mock.patch("sys.argv", ["fogda-train", "loss=wgan_gp", "--cfg", "job", "--package", "loss.gp"]):
        ...     train()
        10
    """
    with plain_errors():
        from fogda_torch.cli._hydra import launch

        launch()
