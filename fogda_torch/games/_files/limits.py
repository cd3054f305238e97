"""What a payoff file may be. It imports nothing slow, so that `fogda --help` is quick."""

from fogda_torch._common.checks import InputError

MOST_PAYOFFS = 25_000_000
MOST_BYTES = 512 * 2**20
LABELS = ("none", "rows", "columns", "both")


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_PAYOFFS:
        raise InputError(
            f"{rows:,} × {columns:,} payoffs are more than the limit of {MOST_PAYOFFS:,}; use MatrixGame from Python"
        )
