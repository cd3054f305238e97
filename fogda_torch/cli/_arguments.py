"""The command line of `fogda-train`, rewritten so that Hydra reads it as people mean it."""

import json
import os
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from fogda_torch._common.checks import InputError
from fogda_torch.cli._config_files import read_yaml
from fogda_torch.cli._plan import GROUPS
from fogda_torch.runs.internal import flattened

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the checkout's configs/ inside the package.
CONFIGS = _PACKAGE / "_configs" if (_PACKAGE / "_configs").is_dir() else _PACKAGE.parent / "configs"
_PATH_KEYS = ("data.path", "metrics.weights", "init_from", "out_dir", "resume")
_SHORT = {"-cp": "--config-path", "-cn": "--config-name", "-cd": "--config-dir", "-c": "--cfg", "-p": "--package"}


def prepared(arguments: list[str]) -> list[str]:
    """The settings, and then the flags: Hydra takes no flag between two settings."""
    settings, flags, words = [], {}, iter(arguments)
    for word in words:
        name, has_value, value = word.partition("=")
        name = _SHORT.get(name, name)
        if name in (*_SHORT.values(), "--experimental-rerun"):
            flags[name] = [value if has_value else next(words, "")]
        elif word.startswith("-"):
            flags[word] = []
        elif not has_value and list(flags)[-1:] in (["--info"], ["-i"]):
            flags[list(flags)[-1]] = [word]
        else:
            settings.append(_as_meant(word, sweep=not {"-m", "--multirun"}.isdisjoint(arguments)))
    settings = _from_own_file(flags, settings) + settings
    return settings + [word for name, values in flags.items() for word in (name, *values)]


def _as_meant(argument: str, sweep: bool) -> str:
    """Let a path be typed as it is: Hydra's grammar rejects brackets and letters outside ASCII."""
    key, has_value, value = argument.partition("=")
    if has_value and re.match(r"\+*model\.(generator|discriminator)\.", key):
        return f"++{argument.lstrip('+')}"  # the user's class decides which keys there are
    if key.lstrip("+") not in _PATH_KEYS or value in ("", "null") or (value[0] in "'\"" and value[-1] == value[0]):
        return argument
    parts = [value] if key.endswith("out_dir") else _paths_in(value)
    if not sweep and not all(os.path.exists(os.path.expanduser(part)) for part in parts):
        parts = [value]
    return f"{key}=" + ",".join(quoted(os.path.expanduser(part)) for part in parts)


def _paths_in(value: str) -> list[str]:
    """A comma sweeps over paths, unless it is part of one that exists."""
    pieces, paths = value.split(","), []
    while pieces:
        fitting = (n for n in range(len(pieces), 0, -1) if os.path.exists(os.path.expanduser(",".join(pieces[:n]))))
        if (count := next(fitting, 0)) == 0:
            # What follows may be a pattern, or a slip in a path that has a comma.
            inside = [
                n
                for n in range(2, len(pieces) + 1)
                if "," in (up := os.path.dirname(",".join(pieces[:n]))) and os.path.isdir(up)
            ]
            count = inside[0] if inside else 1
        paths.append(",".join(pieces[:count]))
        del pieces[:count]
    return paths


def quoted(text: str) -> str:
    literal = text.replace("${", r"\${") if os.path.exists(text) else text
    return QuotedString(literal, Quote.single).with_quotes()


def _from_own_file(flags: dict[str, list[str]], typed: list[str]) -> list[str]:
    """The settings of a YAML file with no `defaults`, such as a run's config.yaml. It takes the file's flags."""
    if "--config-path" not in flags and "--config-name" not in flags:
        return []
    name = flags.get("--config-name", ["config"])[0]
    folders = [*flags.get("--config-path", [CONFIGS]), *flags.get("--config-dir", []), "."]
    files = [Path(folder, name + end).expanduser() for folder in folders for end in ("", ".yaml", ".yml")]
    files = files if "--config-name" in flags else [Path(folders[0]).expanduser(), *files[:3]]
    if (file := next((file.absolute() for file in files if file.is_file()), None)) is None:
        return []
    if "defaults" in (content := read_yaml(file)):
        if "--config-path" in flags:
            # Hydra would read a relative path from this file's folder.
            flags["--config-path"] = [str(Path(flags["--config-path"][0]).expanduser().absolute())]
            flags.setdefault("--config-dir", [str(CONFIGS)])
        return []
    flags.pop("--config-path", None)
    flags.pop("--config-name", None)

    given = {word.partition("=")[0].lstrip("+~") for word in typed}
    values = {key.removesuffix(".name") if key in GROUPS.values() else key: v for key, v in flattened(content).items()}
    if (file.parent / "run.json").exists():
        _check_runs_own(file, values, given)
        values = {"data.decoder": 1} | values if "loss" not in values else values
    groups = [child.name for child in CONFIGS.iterdir() if child.is_dir()]
    overrides = []
    for key, value in values.items():
        # A rate that only repeats lr follows it, and a group that is chosen anew brings its own settings.
        follows = key in ("lr_g", "lr_d") and value == values.get("lr")
        replaced = key in given or (key.partition(".")[0] in given and key not in ("data.size", "model.latent_dim"))
        if follows or replaced or (value is None and key in groups):
            continue
        # A run records the name of a user's own option of a group, but not where its file is.
        named_only = isinstance(content.get(key), dict) and not (CONFIGS / key / f"{value}.yaml").exists()
        if key in groups and not named_only:
            overrides.append(f"{key}={value}")
        else:
            overrides.append(f"++{GROUPS.get(key, key)}={_written(value)}")
    return overrides


def _check_runs_own(file: Path, values: dict[str, Any], given: set[str]) -> None:
    """A run's folder may come from anyone, so nothing that it names is imported."""
    if any(key.startswith(("hydra", "cluster")) for key in values):
        raise InputError(
            f"{file} is in a run's folder, and has settings of Hydra that no run writes; copy it out first"
        )
    classes = {key: value for key, value in values.items() if key.endswith("_target_") and value}
    if classes.keys() - given and "model" not in given:
        naming = " ".join(f"{key}={value}" for key, value in classes.items())
        raise InputError(f"repeating this run imports its classes, which runs their code; to allow it, add {naming}")


def _written(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_written(entry)}" for key, entry in value.items()) + "}"
    return quoted(value) if isinstance(value, str) else repr(value) if isinstance(value, float) else json.dumps(value)
