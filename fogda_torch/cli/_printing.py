"""Results as text for a terminal: a game's solution, and tables of scores."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fogda_torch.cli._errors import printable

if TYPE_CHECKING:
    from fogda_torch.metrics.internal import Score

_MAX_ACTIONS_IN_FULL = 20  # of a player with more, only those that are played are listed


class GameAnswer(NamedTuple):
    """A game's solution in the terms of its payoff file. The fields are the keys of `fogda game --json`."""

    value: float
    gap: float
    x: list[float]  # the row player's strategy
    y: list[float]  # the column player's
    converged: bool
    minimizer: str  # "row" or "column"
    rows: list[str]  # the labels
    columns: list[str]


def print_game(answer: GameAnswer) -> None:
    print(f"A {len(answer.x)} x {len(answer.y)} game. The {answer.minimizer} player minimises.")
    print(f"value: {answer.value:.10g}")
    print(f"gap:   {answer.gap:.2g}")
    _print_strategy("row", answer.rows, answer.x)
    _print_strategy("column", answer.columns, answer.y)


def _print_strategy(player: str, labels: list[str], strategy: list[float]) -> None:
    is_in_full = len(labels) <= _MAX_ACTIONS_IN_FULL
    rows = []
    for label, probability in zip(labels, strategy):
        if probability > 0 or is_in_full:
            rows.append([label, f"{probability:.6f}"])

    title = f"The {player} player's strategy"
    left_out = len(labels) - len(rows)
    if left_out:
        title += f" ({left_out} actions are never played)"
    print(f"\n{title}:")
    _print_table(rows)


def print_scores(result: dict[str, Any]) -> None:
    """Print what `evaluate` returns, with a row for each kind of weights."""
    scorer = result["scorer"]
    print(f"Iteration {result['iteration']}, {scorer['samples']} samples, {scorer['kind']} {scorer['extractor']}")
    metrics = next(iter(result["scores"].values()))  # every kind has the same
    rows = [["weights", *metrics]]
    for kind, scores in result["scores"].items():
        cells = [f"{value:.6g}" for value in scores.values()]
        rows.append([kind, *cells])
    _print_table(rows)


def print_best_scores(best: dict[tuple[str, str], "Score"]) -> None:
    """Print what `best_scores` returns, with a row for each kind of weights and a column for each metric."""
    kinds = dict.fromkeys(kind for kind, _ in best)
    metrics = dict.fromkeys(metric for _, metric in best)
    titles = [f"best {metric}" for metric in metrics]
    rows = [["weights", *titles]]
    for kind in kinds:
        row = [kind]
        for metric in metrics:
            score = best.get((kind, metric))
            row.append("" if score is None else f"{score.value:.4g} at {score.iteration}")
        rows.append(row)
    _print_table(rows)


def _print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print the rows indented, with each column as wide as its widest cell."""
    texts = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts)]
    for row in texts:
        padded = [text.ljust(width) for text, width in zip(row, widths)]
        print("  " + "  ".join(padded).rstrip())
