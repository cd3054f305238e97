"""Parquet files, as the Hugging Face hub keeps image sets."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.data._containers import FILE_LIMIT, check_unpacked_size
from fogda_torch.data._listing import Content, Encoded, Label, Notes

_IMAGE_COLUMNS = ("image", "img", "jpg", "png")
_LABEL_COLUMNS = ("label", "labels", "fine_label", "class", "cls", "target", "y")


def read(root: Path, names: list[str], notes: Notes) -> Encoded:
    rows: list[str] = []
    labels: list[Label] = []
    layouts = set()
    for name in names:
        with _opened(root / name) as file:
            layouts.add(layout := _layout(file.schema_arrow, root / name))
            groups = (file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
            check_unpacked_size(root / name, sum(groups), allowed=FILE_LIMIT)
            rows += (f"{name}, row {row}" for row in range(file.metadata.num_rows))
            labels += file.read([layout[1]]).column(0).to_pylist() if layout[1] else [None] * file.metadata.num_rows
    if len(layouts) > 1:
        raise InputError(f"the parquet files in {root} differ in their columns or classes; name one set in data.path")
    (images, *others), _, class_names = layouts.pop()
    notes.leave("columns of images", others, f"Only {images} is read.")

    def contents() -> Iterator[Content]:
        for name in names:
            with _opened(root / name) as file:
                for batch in file.iter_batches(32, columns=[images], use_threads=False):
                    cells = batch.column(0).to_pylist()
                    yield from ((cell.get("bytes") if isinstance(cell, dict) else cell) or _absent for cell in cells)

    # The hub marks a row without a label by −1.
    known = [None if label == -1 and class_names else label for label in labels]
    return Encoded(rows, known, lambda: enumerate(contents()), class_names)


def _layout(schema: Any, path: Path) -> tuple[tuple[str, ...], str | None, tuple[str, ...]]:
    """The columns of images, the best first; the column of labels; and the classes' names."""
    import pyarrow as pa

    def holds_files(kind: Any) -> bool:
        if pa.types.is_struct(kind):
            return kind.get_field_index("bytes") >= 0
        return pa.types.is_binary(kind) or pa.types.is_large_binary(kind)

    if not (images := [column.name for column in schema if holds_files(column.type)]):
        raise InputError(f"{path} has no column of image files, only {', '.join(schema.names)}; it needs their bytes")
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        classes = {key: tuple(map(str, f["names"])) for key, f in features.items() if "names" in f}
    except (TypeError, KeyError, ValueError, AttributeError):
        classes = {}
    plain = [column.name for column in schema if not pa.types.is_nested(column.type)]
    label = next((name for name in (*_LABEL_COLUMNS, *classes) if name in plain), None)
    return tuple(sorted(images, key=lambda name: name not in _IMAGE_COLUMNS)), label, classes.get(label, ())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(f'reading {path} needs pyarrow; install it with: pip install ".[parquet]"') from None
    try:
        with path.open("rb") as stream:
            yield pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{path} is not a whole parquet file ({error}); get it again") from None


def _absent() -> bytes:
    raise ValueError("the row holds no image, or only a path")
