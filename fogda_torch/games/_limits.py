"""What a payoff file may be. It imports nothing, so that `fogda --help` is quick."""

MOST_PAYOFFS = 25_000_000
MOST_BYTES = 512 * 2**20
LABELS = ("none", "rows", "columns", "both")
