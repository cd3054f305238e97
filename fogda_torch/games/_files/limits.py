"""What a payoff file may be. It imports nothing slow, so that `fogda --help` is quick."""

from fogda_torch._common.checks import InputError

MOST_PAYOFFS = 25_000_000
MOST_MEBIBYTES = 512
MOST_BYTES = MOST_MEBIBYTES * 2**20
LABELS = ("none", "rows", "columns", "both")  # the choices of --labels: which actions the file names


def check_size(rows: int, columns: int) -> None:
    """Refuse a game with too many payoffs."""
    if rows * columns > MOST_PAYOFFS:
        raise InputError(
            f"{rows:,} × {columns:,} payoffs are more than the limit of {MOST_PAYOFFS:,}; use MatrixGame from Python"
        )
