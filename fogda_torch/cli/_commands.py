"""The arguments of `fogda` and what it prints. Each command imports only what it needs."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from fogda_torch import __version__
from fogda_torch._common.checks import InputError, one_of, whole
from fogda_torch.cli._errors import fail, printable
from fogda_torch.cli._tables import print_table
from fogda_torch.games.internal import LABELS, MOST_BYTES, MOST_PAYOFFS
from fogda_torch.gan.internal import WEIGHTS
from fogda_torch.metrics.internal import EXTRACTORS, EXTRAS

if TYPE_CHECKING:
    from fogda_torch.runs.internal import SavedRun


def run(arguments: list[str] | None) -> None:
    parser = _parser()
    options, others = parser.parse_known_args(arguments)
    # argparse takes no flag between two settings.
    if others and (options.command is not _check or any(word.startswith("-") for word in others)):
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    if others:
        options.settings += others
    options.command(options)


def _game(options: argparse.Namespace) -> None:
    from fogda_torch.games.internal import read_payoffs

    decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
    payoffs = read_payoffs(options.file, options.labels, decimal, options.encoding)
    from fogda_torch.games import MatrixGame

    sign, minimizer = (-1, "column") if options.row_maximizes or payoffs.row_maximizes else (1, "row")
    solution = MatrixGame(sign * payoffs.matrix).solve(options.tol, method=options.method)
    value, x, y = sign * solution.value + 0.0, solution.x.tolist(), solution.y.tolist()
    if options.json:
        result = {"value": value, "gap": solution.gap, "x": x, "y": y, "converged": solution.converged}
        print(json.dumps(result | {"minimizer": minimizer, "rows": payoffs.rows, "columns": payoffs.columns}))
    else:
        print(f"A {len(x)} x {len(y)} game. The {minimizer} player minimises.")
        print(f"value: {value:.10g}\ngap:   {solution.gap:.2g}")
        for player, labels, strategy in (("row", payoffs.rows, x), ("column", payoffs.columns, y)):
            played = [(label, f"{p:.6f}") for label, p in zip(labels, strategy) if p > 0 or len(labels) <= 20]
            unplayed = len(labels) - len(played)
            print(
                f"\nThe {player} player's strategy" + (f" ({unplayed} actions are never played):" if unplayed else ":")
            )
            print_table(played)
    if not solution.converged:
        fail(solution.message.replace("tol", "--tol"), 1)


def _opened(options: argparse.Namespace) -> "SavedRun":
    if not options.run.exists():
        raise InputError(f"{options.run} is not a run: it does not exist")
    from fogda_torch.runs.internal import SavedRun

    saved = SavedRun(options.run, options.checkpoint, options.device)
    saved.check_trust(options.trust_classes, "add --trust-classes")
    return saved


def _sample(options: argparse.Namespace) -> None:
    count = None if options.count is None else whole("--count", options.count)
    saved = _opened(options)
    from fogda_torch.runs.internal import Samples

    kind, samples = (
        options.weights or saved.best_kind(),
        Samples(saved.settings, saved.classes, count, options.seed, options.label),
    )
    samples.write(saved.generator(kind), saved.sampler, options.out)
    print(
        f"Wrote {samples.count} images of the {kind} weights at iteration {saved.iteration} to {printable(options.out)}"
    )


def _evaluate(options: argparse.Namespace) -> None:
    extra = [name for names in options.extra or () for name in names.strip("[]").split(",")]
    changes = {
        "metrics.name": options.metrics,
        "metrics.extra": [one_of("--extra", name, EXTRAS) for name in extra] or None,
        "metrics.samples": options.samples,
        "metrics.weights": options.inception_weights,
        "data.path": options.data,
    }
    saved = _opened(options)
    from fogda_torch.runs.internal import evaluate

    result = evaluate(saved, options.weights, {k: v for k, v in changes.items() if v is not None}, options.stats)
    if options.json:
        print(json.dumps(result))
        return
    scorer, scores = result["scorer"], result["scores"]
    print(f"Iteration {result['iteration']}, {scorer['samples']} samples, {scorer['kind']} {scorer['extractor']}")
    header = ["weights", *next(iter(scores.values()))]
    print_table([header, *([kind, *(f"{value:.6g}" for value in row.values())] for kind, row in scores.items())])


def _report(options: argparse.Namespace) -> None:
    for path in (path for path in options.runs if not path.exists()):
        raise InputError(f"there are no runs in {path}: it does not exist")
    from fogda_torch.report.internal import write_report

    print(write_report(options.runs, options.out, options.weights))
    print(f"Wrote report.md, its figures and its CSV files to {printable(options.out)}")


def _check(options: argparse.Namespace) -> None:
    from fogda_torch.cli._check import check

    check(options)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "fogda", description="Check this machine, use the runs of fogda-train, and solve matrix games."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    game = commands.add_parser(
        "game",
        help="solve a zero-sum matrix game",
        epilog=f"The limits are {MOST_PAYOFFS:,} payoffs and a file of {MOST_BYTES // 2**20} MiB.",
    )
    game.add_argument("file", type=Path, help="the payoffs: CSV or other text, Markdown, .xlsx, .nfg or .npy")
    game.add_argument("--row-maximizes", action="store_true", help="by default the row player minimises")
    game.add_argument("--tol", type=float, default=1e-6, help="the duality gap to reach (default: 1e-6)")
    game.add_argument("--method", choices=("pdhg", "interior_point", "highs"), help="default: the fastest")
    game.add_argument("--labels", choices=LABELS, help="which labels the file has (default: inferred)")
    game.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark (default: inferred)")
    game.add_argument("--encoding", help="the text encoding (default: inferred)")

    sample = commands.add_parser("sample", help="draw images from a run")
    sample.add_argument("--weights", choices=WEIGHTS, help="default: the kind with the best latest score")
    sample.add_argument("--count", type=int, help="default: 64, or 10 of each class")
    sample.add_argument("--label", help="one class of a conditional run, by name or number")
    sample.add_argument("--seed", type=int, default=0)
    sample.add_argument("--out", type=Path, default=Path("grid.png"), help="a .png grid, a .npy array or a folder")

    evaluate = commands.add_parser("evaluate", help="score a saved run")
    evaluate.add_argument("--weights", choices=WEIGHTS, action="append", help="may be repeated (default: all)")
    evaluate.add_argument("--metrics", choices=EXTRACTORS, help="default: the run's")
    evaluate.add_argument(
        "--extra", action="append", help=f"{' or '.join(EXTRAS)}; may be repeated (default: the run's)"
    )
    evaluate.add_argument("--samples", type=int, help="default: the run's")
    evaluate.add_argument("--data", help="where the real images are now")
    evaluate.add_argument("--stats", type=Path, help="a .npz with mu and sigma, in place of the real images")
    evaluate.add_argument("--inception-weights", help="a local copy of the Inception weights")

    report = commands.add_parser("report", help="make tables and figures from runs")
    report.add_argument("runs", type=Path, nargs="+", help="run folders, or folders that hold runs")
    report.add_argument("--out", type=Path, default=Path("report"))
    report.add_argument("--weights", choices=WEIGHTS, default="last", help="for the curves and the heat map")

    check = commands.add_parser(
        "check",
        help="test this machine, and predict what a run will cost",
        epilog="It writes no run. The exit status is 1 if a check fails. Put its output in any bug report.",
    )
    check.add_argument(
        "settings", nargs="*", metavar="SETTING=VALUE", help="as for train.py (default: the paper's run)"
    )
    check.add_argument("--device", help="such as cuda:0 or cpu (default: the one that train.py would take)")
    check.add_argument("--config-dir", type=Path, help="a folder of your own config groups, as for train.py")
    check.add_argument("--scores", action="store_true", help="also check FID and IS; it may download 260 MB")

    for command in (sample, evaluate):
        command.add_argument("run", type=Path, help="a run's folder, or a checkpoint in it")
        command.add_argument("--checkpoint", choices=("last", "best"), help="default: last")
        command.add_argument(
            "--trust-classes", action="store_true", help="import the classes that a custom model names"
        )
        command.add_argument("--device", help="default: cuda if there is one, else cpu")
    for command in (game, evaluate, check):
        command.add_argument("--json", action="store_true", help="print one JSON object")
    functions = {game: _game, sample: _sample, evaluate: _evaluate, report: _report, check: _check}
    for command, function in functions.items():
        command.set_defaults(command=function)
    return parser
