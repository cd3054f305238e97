"""Hydra takes a fifth of a tiny run's time, mostly to read and merge the same files again. This remembers that work.

It does so only where all the files are the package's or Hydra's own, which no test changes. Each command's settings
are still parsed and applied by Hydra, and a test that starts a process gets Hydra as it is.
"""

import pickle

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.hydra import Hydra

from fogda_torch.cli._config_files import CONFIGS

_GET_MODE = Hydra.get_mode
_LOAD = ConfigRepository.load_config
_MERGE = ConfigLoaderImpl._compose_config_from_defaults_list
_USUAL_PLACES = {str(CONFIGS), "hydra.conf", ""}  # the last is that of Hydra's schemas
# They are pickled, since each caller changes its copy, and unpickling is quicker than `deepcopy`.
_RESULTS = {}


def spare_hydra_its_repeats(monkeypatch):
    monkeypatch.setattr(Hydra, "get_mode", _get_mode)
    monkeypatch.setattr(ConfigRepository, "load_config", _load)
    monkeypatch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", _merge)


def _get_mode(hydra, config_name, overrides):
    """Hydra composes a config just to read `hydra.mode`, which of our files only experiments and clusters set."""
    may_set_it = any(word in override for override in overrides for word in ("experiment", "cluster", "hydra"))
    if may_set_it or not _has_only_usual_files(hydra.config_loader):
        return _GET_MODE(hydra, config_name, overrides)
    return None


def _load(repo, config_path):
    return _remembered(repo, config_path, lambda: _LOAD(repo, config_path))


def _merge(loader, defaults, repo):
    files = tuple((default.config_path, default.package) for default in defaults)
    return _remembered(repo, files, lambda: _MERGE(loader, defaults, repo))


def _has_only_usual_files(reader):
    return {source.path for source in reader.get_sources()} == _USUAL_PLACES


def _remembered(repo, key, work_out):
    if not _has_only_usual_files(repo):
        return work_out()
    if key not in _RESULTS:
        _RESULTS[key] = pickle.dumps(work_out())
    return pickle.loads(_RESULTS[key])
