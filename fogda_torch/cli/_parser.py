"""The arguments of `fogda`. Nothing here imports torch, so help and mistakes are answered at once."""

import argparse
from collections.abc import Callable
from pathlib import Path

from fogda_torch import __version__
from fogda_torch.games.internal import LABELS, MAX_BYTES, MAX_PAYOFFS
from fogda_torch.gan.internal import WEIGHTS
from fogda_torch.metrics.internal import EXTRACTORS, EXTRAS

_MEBIBYTE = 2**20
_AddCommand = Callable[..., argparse.ArgumentParser]


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """The options that `arguments` give, with the name of the chosen command as `command`."""
    parser = _parser()
    options, left_over = parser.parse_known_args(arguments)
    if left_over:
        # argparse takes no flag between two settings of `fogda check`, and leaves the later ones over.
        has_flag = any(word.startswith("-") for word in left_over)
        if options.command != "check" or has_flag:
            parser.error(f"unrecognized arguments: {' '.join(left_over)}")
        options.settings += left_over
    return options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "fogda", description="Check this machine, use the runs of fogda-train, and solve matrix games."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_game(commands.add_parser)
    _add_sample(commands.add_parser)
    _add_evaluate(commands.add_parser)
    _add_report(commands.add_parser)
    _add_check(commands.add_parser)
    return parser


def _add_game(add_command: _AddCommand) -> None:
    parser = add_command(
        "game",
        help="solve a zero-sum matrix game",
        epilog=f"The limits are {MAX_PAYOFFS:,} payoffs and a file of {MAX_BYTES // _MEBIBYTE} MiB.",
    )
    parser.add_argument("file", type=Path, help="the payoffs: CSV or other text, Markdown, .xlsx, .nfg or .npy")
    parser.add_argument("--row-maximizes", action="store_true", help="by default the row player minimises")
    parser.add_argument("--tol", type=float, default=1e-6, help="the duality gap to reach (default: 1e-6)")
    parser.add_argument("--method", choices=("pdhg", "interior_point", "highs"), help="default: the fastest")
    parser.add_argument("--labels", choices=LABELS, help="which labels the file has (default: inferred)")
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark (default: inferred)")
    parser.add_argument("--encoding", help="the text encoding (default: inferred)")
    _add_json_flag(parser)
    parser.set_defaults(command="game")


def _add_sample(add_command: _AddCommand) -> None:
    parser = add_command("sample", help="generate images from a run")
    parser.add_argument("--weights", choices=WEIGHTS, help="default: the kind with the best latest score")
    parser.add_argument("--count", type=int, help="default: 64, or 10 of each class")
    parser.add_argument("--label", help="one class of a conditional run, by name or number")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("grid.png"), help="a .png grid, a .npy array or a folder")
    _add_saved_run(parser)
    parser.set_defaults(command="sample")


def _add_evaluate(add_command: _AddCommand) -> None:
    parser = add_command("evaluate", help="compute the metrics of a saved run")
    parser.add_argument("--weights", choices=WEIGHTS, action="append", help="may be repeated (default: all)")
    parser.add_argument("--metrics", choices=EXTRACTORS, help="default: the run's")
    parser.add_argument("--extra", action="append", help=f"{' or '.join(EXTRAS)}; may be repeated (default: the run's)")
    parser.add_argument("--samples", type=int, help="default: the run's")
    parser.add_argument(
        "--real-samples", type=int, help="compare with a fixed subset of this size (default: the run's)"
    )
    parser.add_argument("--data", help="where the real images are now")
    parser.add_argument("--stats", type=Path, help="a .npz with mu and sigma, in place of the real images")
    weights = parser.add_mutually_exclusive_group()
    weights.add_argument("--inception-weights", help="a local copy of the Inception weights")
    weights.add_argument("--dinov2-weights", help="a local folder with DINOv2's model.safetensors")
    _add_saved_run(parser)
    _add_json_flag(parser)
    parser.set_defaults(command="evaluate")


def _add_report(add_command: _AddCommand) -> None:
    parser = add_command("report", help="make tables and figures from runs")
    parser.add_argument("runs", type=Path, nargs="+", help="run folders, or folders that hold runs")
    parser.add_argument("--out", type=Path, default=Path("report"))
    parser.add_argument("--weights", choices=WEIGHTS, default="last", help="for the curves and the heat map")
    parser.add_argument(
        "--baseline",
        action="append",
        default=[],
        metavar="SETTING=VALUE",
        help="compare with the row that has this setting; may be repeated (default: the best row)",
    )
    parser.set_defaults(command="report")


def _add_check(add_command: _AddCommand) -> None:
    parser = add_command(
        "check",
        help="test this machine, and estimate a run's time and memory",
        epilog="It writes no run. The exit status is 1 if a check fails. Put its output in any bug report.",
    )
    parser.add_argument(
        "settings", nargs="*", metavar="SETTING=VALUE", help="as for train.py (default: the paper's run)"
    )
    parser.add_argument("--device", help="such as cuda:0 or cpu (default: the one that train.py would take)")
    parser.add_argument("--config-dir", type=Path, help="a folder of your own config groups, as for train.py")
    parser.add_argument(
        "--scores",
        action="store_true",
        help="also check FID and IS, or with metrics=dinov2 FD-DINOv2; it may download 260 MB, or 1.4 GB",
    )
    _add_json_flag(parser)
    parser.set_defaults(command="check")


def _add_saved_run(parser: argparse.ArgumentParser) -> None:
    """The arguments that say which run to open, and how."""
    parser.add_argument("run", type=Path, help="a run's folder, or a checkpoint in it")
    parser.add_argument("--checkpoint", help="last (the default), best, or the iteration of a kept one")
    parser.add_argument("--trust-classes", action="store_true", help="import the classes that a custom model names")
    parser.add_argument("--device", help="default: cuda if there is one, else cpu")


def _add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
