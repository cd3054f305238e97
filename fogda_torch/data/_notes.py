"""What the user has to be told about a set, gathered while it is read."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from fogda_torch.data._splits import MixedSplits
from fogda_torch.data._wording import OptionNames, listed

# Files of these kinds hold no images, so leaving them out is worth no warning.
_TEXT_SUFFIXES = ".txt .md .json .jsonl .csv .tsv .xml .yaml .yml .html .py .log .ini .db .cls .rst".split()  # noqa: SIM905
_MAX_KINDS = 10
_MAX_EXAMPLES = 3


@dataclass
class Notes:
    """What the user has to be told about a set.

    Attributes:
        option_names: the words in which notes and errors name an option.
        left_out: a few words for each kind of thing that is not used, as in "2 .heic".
        warnings: whole messages, for what may be a mistake.
        mixed_splits: the splits that are used together, if any are.
    """

    option_names: OptionNames
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mixed_splits: MixedSplits | None = None

    @property
    def splits(self) -> str:
        """The sentence on `mixed_splits` for someone who trains on the set; empty if there are none."""
        if self.mixed_splits is None:
            return ""
        return self.mixed_splits.described("trained on and scored against", self.option_names.path)

    def take_over(self, other: "Notes") -> None:
        self.left_out += other.left_out
        self.warnings += other.warnings
        self.mixed_splits = other.mixed_splits

    def leave_out(self, what: str, names: Sequence[str], fix: str) -> None:
        """Note that the things with these names are not used, if there are any. `what` is a plural."""
        if not names:
            return
        examples = listed([repr(name) for name in names], _MAX_EXAMPLES)
        self.left_out.append(f"{len(names):,} {what}")
        self.warnings.append(f"{len(names):,} {what} are left out: {examples}. {fix}")

    def leave_out_files(self, names: Iterable[str]) -> None:
        """Count unused files by their kind, and warn of each kind that may hold images."""
        counts: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for name in names:
            kind = _kind_of(name)
            counts[kind] += 1
            examples.setdefault(kind, name)

        for kind, count in counts.most_common(_MAX_KINDS):
            self.left_out.append(f"{count:,} {kind}")

        may_hold_images = []
        for kind, count in counts.most_common():
            if kind not in _TEXT_SUFFIXES:
                may_hold_images.append(f"{count:,} {kind} ({examples[kind]!r})")
        if may_hold_images:
            self.warnings.append(
                f"files that may hold images are left out: {listed(may_hold_images)}. Unpack or convert them, or name "
                f"them in {self.option_names.path}."
            )


def _kind_of(file: str) -> str:
    path = PurePosixPath(file)
    if path.name.upper() in ("README", "LICENSE"):
        return ".txt"
    return path.suffix.lower() or "no suffix"
