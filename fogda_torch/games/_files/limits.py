"""What a payoff file may be. It imports nothing slow, so that `fogda --help` is quick."""

from fogda_torch._common.checks import InputError

MAX_PAYOFFS = 25_000_000
MAX_MEBIBYTES = 512
MAX_BYTES = MAX_MEBIBYTES * 2**20
LABELS = ("none", "rows", "columns", "both")  # the choices of --labels: which actions the file names


def check_size(rows: int, columns: int) -> None:
    """Refuse a game with too many payoffs."""
    if rows * columns > MAX_PAYOFFS:
        raise InputError(
            f"{rows:,} × {columns:,} payoffs are more than the limit of {MAX_PAYOFFS:,}; use MatrixGame from Python"
        )
