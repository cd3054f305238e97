"""Images from a generator: the grids of a run, and the files of `fogda sample`."""

import shutil
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError, whole
from fogda_torch._common.devices import full_float32
from fogda_torch._common.memory import blaming, require
from fogda_torch._common.seeding import CPU, derived, reseeded
from fogda_torch._disk.files import replacing, write_atomically
from fogda_torch.gan.internal import Sampler, encoded, grid, latents, to_uint8
from fogda_torch.runs._settings.schema import Settings

_GRID_LIMIT = 4096
_PER_CLASS, _MOST_ROWS = 10, 20
_PICTURES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}


class Samples:
    """`count` images of one class, or of all classes in equal blocks. By default a grid has a row for each."""

    def __init__(
        self,
        settings: Settings,
        classes: Sequence[str],
        count: int | None = None,
        seed: int = 0,
        label: str | None = None,
    ) -> None:
        self._settings, self._seed = settings, seed
        self._classes = [_class_number(label, classes)] if label is not None else list(range(len(classes)))
        rows = len(self._classes) if 1 < len(self._classes) <= _MOST_ROWS else 0
        self.count = (rows * _PER_CLASS or 64) if count is None else whole("--count", count)
        self._columns = self.count // rows if rows and self.count % rows == 0 else None
        require(4 * self.count * settings.model.latent_size, f"drawing {self.count:,} images", "--count")

    def batches(self, generator: nn.Module, sampler: Sampler) -> Iterator[Tensor]:
        with blaming("--count"):
            drawn = latents(self.count, sampler.latent_dim, self._seed, "samples")
        classes = torch.tensor(self._classes, device=CPU)
        size = sampler.batch_size
        for start in range(0, self.count, size):
            places = torch.arange(start, min(start + size, self.count), device=CPU)
            labels = classes[places * len(classes) // self.count] if self._classes else None
            device = next(generator.parameters()).device
            with reseeded(derived(self._seed, "sample noise", start), device), full_float32(device), torch.no_grad():
                images = sampler.draw(generator, drawn[places], labels)
            yield to_uint8(images, sampler.sample_range).cpu()

    def grid(self, generator: nn.Module, sampler: Sampler) -> Tensor:
        return grid(torch.cat(list(self.batches(generator, sampler))), self._columns)

    def write(self, generator: nn.Module, sampler: Sampler, out: Path) -> None:
        """One grid (.png, .jpg), one array (.npy: uint8, NHWC) or a folder of PNG files."""
        suffix, size = out.suffix.lower(), self._settings.data.size
        if suffix in _PICTURES:
            if self.count > _GRID_LIMIT:
                raise InputError(f"a grid holds at most {_GRID_LIMIT} images; lower --count, or write to a .npy file")
            write_atomically(out, encoded(self.grid(generator, sampler), _PICTURES[suffix]))
            return
        if suffix not in ("", ".npy") and not out.is_dir():
            raise InputError(f"--out must end in .png, .jpg or .npy, or be a folder; got {out}")
        free = shutil.disk_usage(next(folder for folder in out.absolute().parents if folder.exists())).free
        if (needed := self.count * 3 * size**2) > free:
            raise InputError(
                f"--count {self.count} needs {needed / 2**30:,.1f} GiB, and the disk has {free / 2**30:.1f}"
            )
        if suffix == ".npy":
            header = {"descr": "|u1", "fortran_order": False, "shape": (self.count, size, size, 3)}
            with replacing(out) as file:
                np.lib.format.write_array_header_1_0(file, header)
                file.writelines(
                    batch.permute(0, 2, 3, 1).numpy().tobytes() for batch in self.batches(generator, sampler)
                )
        elif out.exists() and (out.is_file() or any(out.iterdir())):
            raise InputError(f"{out} is not empty, and old and new samples would mix; name a new folder")
        else:
            out.mkdir(parents=True, exist_ok=True)
            for index, image in enumerate(image for batch in self.batches(generator, sampler) for image in batch):
                (out / f"{index:06d}.png").write_bytes(encoded(image))


def _class_number(label: str, classes: Sequence[str]) -> int:
    """A name comes first, since a name may be a number too."""
    if not classes:
        raise InputError("--label needs a run that was trained with conditional=true")
    if (name := unicodedata.normalize("NFC", label)) in classes:
        return classes.index(name)
    if all(known.isdecimal() for known in classes):
        # Among the classes 1 to 5, a 0 is a slip rather than the first of them.
        options, found = "", [i for i, known in enumerate(classes) if label.isdecimal() and int(known) == int(label)]
    else:
        options, found = (
            f"a number from 0 to {len(classes) - 1} or ",
            [i for i in range(len(classes)) if label == str(i)],
        )
    if not found:
        raise InputError(
            f"--label must be {options}one of {', '.join(classes[:20])}{', …' * (len(classes) > 20)}; got {label!r}"
        )
    return found[0]
