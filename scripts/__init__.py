"""The commands for working with the project, and the programs behind the manual's figures."""

from pathlib import Path

# `python -m scripts.NAME` is a released way to start each program, so it is looked for in both folders too.
__path__ += [str(Path(__file__).with_name(folder)) for folder in ("benchmarks", "experiments")]
