"""The errors of Hydra, OmegaConf and YAML, each turned into one line that says what to fix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.errors import HydraException, MissingConfigException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from fogda_torch._common.checks import InputError
from fogda_torch.cli._config_files import config_groups, default_values
from fogda_torch.cli._errors import install_hint, on_one_line
from fogda_torch.runs.internal import unknown_setting


@contextmanager
def hydra_errors_explained() -> Iterator[None]:
    """Inside, a mistake in the command line or in a config file is raised as an `InputError`."""
    try:
        yield
    except YAMLError as error:
        raise InputError(f"a config file is not valid YAML: {on_one_line(error)}") from None
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error) from None


def _explained(error: Exception) -> InputError:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and option.startswith(("joblib", "submitit")):
            return InputError(f"the {option} launcher comes with the sweep extra; {install_hint('sweep')}")
        if error.options:
            return InputError(f"{group} must be one of {', '.join(error.options)}; got {option!r}")

    # Hydra has no classes for the other errors, so they are recognized by their text.
    text = str(error)
    unknown = re.match(r"Could not override '(?!hydra)(?P<key>[^']+)'", text)
    if unknown:
        return _unknown_key(unknown["key"])
    from_our_resolver = re.search(r"InputError raised while resolving interpolation: (?P<message>.*)", text)
    if from_our_resolver:
        return InputError(from_our_resolver["message"])
    lines = text.splitlines()
    if text.startswith("Ambiguous value"):
        return InputError(f"{lines[0]}; add -m to sweep over the values")
    reason = " ".join(line.strip() for line in lines[:2] if not line.startswith("See http"))
    return InputError(f"cannot read the settings (write each as key=value): {reason}")


def _unknown_key(key: str) -> InputError:
    if key.startswith("trainer."):
        # This imports Lightning, to learn which arguments its trainer has.
        from fogda_torch.runs.internal import trainer_key_error

        return trainer_key_error(key.removeprefix("trainer."))
    return unknown_setting(key, [*default_values(), *config_groups()])
