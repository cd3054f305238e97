"""Images from a generator: the grids of a run, and the files of `fogda sample`."""

import itertools
import shutil
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError, whole
from fogda_torch._common.devices import full_float32
from fogda_torch._common.memory import explaining_out_of_memory, require_memory
from fogda_torch._common.seeding import CPU, derived_seed, reseeded
from fogda_torch._disk.files import replacing, write_atomically
from fogda_torch.gan.internal import Sampler, grid, image_bytes, latents, to_uint8
from fogda_torch.runs._settings.schema import Settings

_DEFAULT_COUNT = 64
# The grid of a conditional run has a row for each class, if there are not too many.
_IMAGES_PER_CLASS = 10
_MAX_ROWS = 20
_MAX_IN_A_GRID = 4096
_MAX_CLASSES_IN_A_MESSAGE = 20
_IMAGE_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_CHANNELS = 3
_GIB = 2**30


class Samples:
    """A fixed set of latents and labels, so that any generator of a run is sampled on the same inputs.

    Args:
        settings: the run's.
        classes: the names of the classes that the generator is conditioned on.
        count: how many images; by default enough for one grid.
        seed: decides the latents, and any noise inside the generator.
        label: the one class to sample, by name or number. By default all classes come in equal blocks.
    """

    def __init__(
        self,
        settings: Settings,
        classes: Sequence[str],
        count: int | None = None,
        seed: int = 0,
        label: str | None = None,
    ) -> None:
        self._image_size = settings.data.size
        self._seed = seed
        if label is None:
            self._class_numbers = list(range(len(classes)))
        else:
            self._class_numbers = [_class_number(label, classes)]

        rows = len(self._class_numbers)
        has_a_row_for_each_class = 1 < rows <= _MAX_ROWS
        if count is not None:
            self.count = whole("--count", count)
        elif has_a_row_for_each_class:
            self.count = rows * _IMAGES_PER_CLASS
        else:
            self.count = _DEFAULT_COUNT

        self._columns: int | None = None  # `None` leaves the choice to `grid`
        if has_a_row_for_each_class and self.count % rows == 0:
            self._columns = self.count // rows

        latent_bytes = self.count * settings.model.latent_size * torch.float32.itemsize
        require_memory(latent_bytes, f"generating {self.count:,} images", "--count")

    def batches(self, generator: nn.Module, sampler: Sampler) -> Iterator[Tensor]:
        """The images, as uint8 batches (N, 3, H, W) on the CPU."""
        with explaining_out_of_memory("--count"):
            all_latents = latents(self.count, sampler.latent_dim, self._seed, "samples")
        device = next(generator.parameters()).device
        for start in range(0, self.count, sampler.batch_size):
            end = min(start + sampler.batch_size, self.count)
            indices = torch.arange(start, end, device=CPU)
            labels = self._labels_at(indices)
            noise_seed = derived_seed(self._seed, "sample noise", start)
            with reseeded(noise_seed, device), full_float32(device), torch.no_grad():
                images = sampler.sample(generator, all_latents[indices], labels)
            yield to_uint8(images, sampler.sample_range).cpu()

    def _labels_at(self, indices: Tensor) -> Tensor | None:
        if not self._class_numbers:
            return None
        class_numbers = torch.tensor(self._class_numbers, device=CPU)
        blocks = indices * len(class_numbers) // self.count
        return class_numbers[blocks]

    def grid(self, generator: nn.Module, sampler: Sampler) -> Tensor:
        """All images side by side in one."""
        images = torch.cat(list(self.batches(generator, sampler)))
        return grid(images, self._columns)

    def write(self, generator: nn.Module, sampler: Sampler, out: Path) -> None:
        """Write one grid (.png, .jpg), one array (.npy: uint8, NHWC) or a folder of PNG files."""
        suffix = out.suffix.lower()
        if suffix in _IMAGE_FORMATS:
            self._write_grid(generator, sampler, out, _IMAGE_FORMATS[suffix])
        elif suffix == ".npy":
            self._write_array(generator, sampler, out)
        elif suffix == "" or out.is_dir():
            self._write_folder(generator, sampler, out)
        else:
            raise InputError(f"--out must end in .png, .jpg or .npy, or be a folder; got {out}")

    def _write_grid(self, generator: nn.Module, sampler: Sampler, out: Path, image_format: str) -> None:
        if self.count > _MAX_IN_A_GRID:
            raise InputError(f"a grid holds at most {_MAX_IN_A_GRID} images; lower --count, or write to a .npy file")
        write_atomically(out, image_bytes(self.grid(generator, sampler), image_format))

    def _write_array(self, generator: nn.Module, sampler: Sampler, out: Path) -> None:
        """Batch by batch, since the whole array may not fit into memory."""
        self._check_disk_space(out)
        shape = (self.count, self._image_size, self._image_size, _CHANNELS)
        header = {"descr": np.dtype(np.uint8).str, "fortran_order": False, "shape": shape}
        with replacing(out) as file:
            np.lib.format.write_array_header_1_0(file, header)
            for batch in self.batches(generator, sampler):
                channels_last = batch.permute(0, 2, 3, 1)
                file.write(channels_last.numpy().tobytes())

    def _write_folder(self, generator: nn.Module, sampler: Sampler, out: Path) -> None:
        self._check_disk_space(out)
        if out.exists() and (out.is_file() or any(out.iterdir())):
            raise InputError(f"{out} is not empty, and old and new samples would mix; name a new folder")
        out.mkdir(parents=True, exist_ok=True)
        images = itertools.chain.from_iterable(self.batches(generator, sampler))
        for index, image in enumerate(images):
            (out / f"{index:06d}.png").write_bytes(image_bytes(image))

    def _check_disk_space(self, out: Path) -> None:
        existing_parents = [folder for folder in out.absolute().parents if folder.exists()]
        free = shutil.disk_usage(existing_parents[0]).free
        needed = self.count * _CHANNELS * self._image_size**2
        if needed > free:
            raise InputError(f"--count {self.count} needs {needed / _GIB:,.1f} GiB, but {free / _GIB:.1f} are free")


def _class_number(label: str, classes: Sequence[str]) -> int:
    """The class that `--label` means. A name comes first, since a name may be a number too."""
    if not classes:
        raise InputError("--label needs a run that was trained with conditional=true")
    name = unicodedata.normalize("NFC", label)
    if name in classes:
        return classes.index(name)

    listed = ", ".join(classes[:_MAX_CLASSES_IN_A_MESSAGE])
    if len(classes) > _MAX_CLASSES_IN_A_MESSAGE:
        listed += ", …"

    if all(known.isdecimal() for known in classes):
        # A number can only be a name here: among the classes 1 to 5, a 0 is a typo rather than the first of them.
        names_as_numbers = [int(known) for known in classes]
        if label.isdecimal() and int(label) in names_as_numbers:
            return names_as_numbers.index(int(label))
        raise InputError(f"--label must be one of {listed}; got {label!r}")

    for number in range(len(classes)):
        if label == str(number):
            return number
    raise InputError(f"--label must be a number from 0 to {len(classes) - 1} or one of {listed}; got {label!r}")
