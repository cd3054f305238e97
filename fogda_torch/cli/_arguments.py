"""The command line of `fogda-train`, rewritten so that Hydra accepts common ways of typing it."""

import re
from pathlib import Path

from fogda_torch.cli._config_files import CONFIGS, read_yaml
from fogda_torch.cli._flat_file import overrides_from
from fogda_torch.cli._quoting import with_paths_quoted

Flags = dict[str, list[str]]  # each flag, with its value if it has one

_LONG_FORMS = {"-cp": "--config-path", "-cn": "--config-name", "-cd": "--config-dir", "-c": "--cfg", "-p": "--package"}
_FLAGS_WITH_A_VALUE = (*_LONG_FORMS.values(), "--experimental-rerun")
_FLAGS_THAT_MAY_HAVE_A_VALUE = ("--info", "-i")
_KEY_OF_A_NETWORK = re.compile(r"\+*model\.(generator|discriminator)\.")


def for_hydra(arguments: list[str]) -> list[str]:
    """The arguments that Hydra is given: the settings first, since it takes no flag between two of them."""
    typed, flags = _settings_and_flags(arguments)
    is_sweep = "-m" in arguments or "--multirun" in arguments
    words = [_as_meant(setting, is_sweep) for setting in typed]

    file = _named_config_file(flags)
    if file is not None:
        content = read_yaml(file)
        if "defaults" not in content:
            # Hydra would read this file in place of ours. It is meant to change ours.
            flags.pop("--config-path", None)
            flags.pop("--config-name", None)
            words = overrides_from(file, content, words) + words
        elif "--config-path" in flags:
            # Hydra would read a relative path from our own module's folder.
            (folder,) = flags["--config-path"]
            flags["--config-path"] = [str(Path(folder).expanduser().absolute())]
            flags.setdefault("--config-dir", [str(CONFIGS)])

    for flag, values in flags.items():
        words += [flag, *values]
    return words


def _settings_and_flags(arguments: list[str]) -> tuple[list[str], Flags]:
    settings = []
    flags: Flags = {}
    words = iter(arguments)
    for word in words:
        name, has_value, value = word.partition("=")
        name = _LONG_FORMS.get(name, name)
        last_flag = next(reversed(flags), "")
        if name in _FLAGS_WITH_A_VALUE:
            flags[name] = [value if has_value else next(words, "")]
        elif word.startswith("-"):
            flags[word] = []
        elif last_flag in _FLAGS_THAT_MAY_HAVE_A_VALUE and not has_value:
            flags[last_flag] = [word]
        else:
            settings.append(word)
    return settings, flags


def _as_meant(setting: str, is_sweep: bool) -> str:
    key, has_value, _ = setting.partition("=")
    if has_value and _KEY_OF_A_NETWORK.match(key):
        # The user's class decides which keys there are, and with ++ Hydra adds one that it does not know.
        return f"++{setting.lstrip('+')}"
    return with_paths_quoted(setting, is_sweep)


def _named_config_file(flags: Flags) -> Path | None:
    """The main config file that the flags name, if they name one that exists."""
    if "--config-name" in flags:
        (name,) = flags["--config-name"]
        candidates = []
        for folder in [*flags.get("--config-path", [str(CONFIGS)]), *flags.get("--config-dir", []), "."]:
            candidates += _spellings(folder, name)
    elif "--config-path" in flags:
        # The path may be that of the file itself.
        (path,) = flags["--config-path"]
        candidates = [Path(path).expanduser(), *_spellings(path, "config")]
    else:
        return None

    for file in candidates:
        if file.is_file():
            return file.absolute()
    return None


def _spellings(folder: str, name: str) -> list[Path]:
    return [Path(folder, name + suffix).expanduser() for suffix in ("", ".yaml", ".yml")]
