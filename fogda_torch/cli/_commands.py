"""What each command of `fogda` does.

The imports are inside the functions. A command then loads only what it needs, and finds a mistake in its input
before it spends seconds on importing torch or Lightning.
"""

import json
from argparse import Namespace
from typing import TYPE_CHECKING

from fogda_torch._common.checks import InputError, one_of, whole
from fogda_torch.cli._errors import FAILED, fail, print_error, printable
from fogda_torch.cli._findings import announce, print_findings
from fogda_torch.cli._parser import parse
from fogda_torch.cli._printing import GameAnswer, print_game, print_scores
from fogda_torch.metrics.internal import EXTRAS

if TYPE_CHECKING:
    from fogda_torch.runs.internal import SavedRun

_DECIMAL_MARKS = {"point": ".", "comma": ","}


def dispatch(arguments: list[str] | None) -> None:
    """Parse the arguments, and carry out the command that they name."""
    options = parse(arguments)
    commands = {"game": _game, "sample": _sample, "evaluate": _evaluate, "report": _report, "check": _check}
    commands[options.command](options)


def _game(options: Namespace) -> None:
    from fogda_torch.games.internal import read_payoffs

    payoffs = read_payoffs(options.file, options.labels, _DECIMAL_MARKS.get(options.decimal), options.encoding)

    from fogda_torch.games import MatrixGame

    # In a `MatrixGame` the row player minimises.
    row_maximizes = options.row_maximizes or payoffs.row_maximizes
    sign = -1 if row_maximizes else 1
    solution = MatrixGame(sign * payoffs.matrix).solve(options.tol, method=options.method)
    answer = GameAnswer(
        value=sign * float(solution.value) + 0.0,  # adding 0.0 turns −0.0 into 0.0
        gap=float(solution.gap),
        x=solution.x.tolist(),
        y=solution.y.tolist(),
        converged=bool(solution.converged),
        minimizer="column" if row_maximizes else "row",
        rows=payoffs.rows,
        columns=payoffs.columns,
    )
    if options.json:
        print(json.dumps(answer._asdict()))
    else:
        print_game(answer)
    if not solution.converged:
        fail(solution.message.replace("tol", "--tol"), FAILED)


def _sample(options: Namespace) -> None:
    if options.count is not None:
        whole("--count", options.count)
    saved = _saved_run(options)

    from fogda_torch.runs.internal import Samples

    kind = options.weights or saved.best_kind()
    samples = Samples(saved.settings, saved.class_names, options.count, options.seed, options.label)
    samples.write(saved.generator(kind), saved.sampler, options.out)
    out = printable(options.out)
    print(f"Wrote {samples.count} images of the {kind} weights at iteration {saved.iteration} to {out}")


def _evaluate(options: Namespace) -> None:
    changes = _changed_settings(options)
    saved = _saved_run(options)
    if options.dinov2_weights:
        _check_extractor("--dinov2-weights", options.metrics or saved.settings.metrics.name)

    from fogda_torch.runs.internal import evaluate

    result = evaluate(saved, options.weights, changes, options.stats)
    if options.json:
        print(json.dumps(result))
    else:
        print_scores(result)


def _report(options: Namespace) -> None:
    for path in options.runs:
        if not path.exists():
            raise InputError(f"there are no runs in {path}: it does not exist")

    from fogda_torch.report.internal import write_report

    print(write_report(options.runs, options.out, options.weights, options.baseline))
    print(f"Wrote report.md, its figures and its CSV files to {printable(options.out)}")


def _check(options: Namespace) -> None:
    from fogda_torch.cli._hydra import planned_job

    job = planned_job(options.settings, options.config_dir)
    for remark in job.remarks:
        print_error(remark, "warning")

    from fogda_torch.check.internal import run_checks

    defaults = planned_job([]).settings
    findings = run_checks(job.settings, defaults, options.device, options.scores, announce)
    have_all_passed = print_findings(findings, options.settings, as_json=options.json)
    if not have_all_passed:
        raise SystemExit(FAILED)


def _saved_run(options: Namespace) -> "SavedRun":
    """Open the run that `fogda sample` or `fogda evaluate` is given."""
    if not options.run.exists():
        raise InputError(f"{options.run} is not a run: it does not exist")

    from fogda_torch.runs.internal import SavedRun

    saved = SavedRun(options.run, options.checkpoint, options.device)
    saved.check_trust(options.trust_classes, "add --trust-classes")
    return saved


def _changed_settings(options: Namespace) -> dict[str, object]:
    """The settings of a run that the options of `fogda evaluate` replace, by dotted key."""
    extra = []
    for given in options.extra or []:
        # It may be written as the setting is, as in [kid,precision_recall].
        for name in given.strip("[]").split(","):
            extra.append(one_of("--extra", name, EXTRAS))
    extractor = options.metrics
    if options.inception_weights:
        extractor = extractor or "inception"
        _check_extractor("--inception-weights", extractor)
    changes = {
        "metrics.name": extractor,
        "metrics.extra": extra or None,
        "metrics.samples": options.samples,
        "metrics.real_samples": options.real_samples,
        "metrics.weights": options.inception_weights or options.dinov2_weights,
        "data.path": options.data,
    }
    return {key: value for key, value in changes.items() if value is not None}


def _check_extractor(option: str, extractor: str) -> None:
    """Refuse an option such as `--dinov2-weights`, if it names the weights of another extractor."""
    if not extractor.startswith(option.removeprefix("--").removesuffix("-weights")):
        raise InputError(f"{option} would be ignored with --metrics {extractor}; drop it, or set --metrics to match")
