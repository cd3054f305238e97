"""Parquet files, as the Hugging Face hub keeps image sets. pyarrow is optional, so it is imported when needed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from fogda_torch._common.checks import InputError
from fogda_torch._common.installation import how_to_add
from fogda_torch.data._listing import Content, FileListing, Label, unreadable
from fogda_torch.data._notes import Notes
from fogda_torch.data._unpacking import FILE_LIMIT, refuse_bomb

if TYPE_CHECKING:
    from pyarrow import DataType, Schema
    from pyarrow.parquet import ParquetFile

_USUAL_IMAGE_COLUMNS = ("image", "img", "jpg", "png")
_USUAL_LABEL_COLUMNS = ("label", "labels", "fine_label", "class", "cls", "target", "y")  # the best first
_NO_LABEL = -1  # as the hub marks a row without one
_ROWS_AT_A_TIME = 32
_BUFFER_BYTES = 2**20


class _Layout(NamedTuple):
    """Which columns of a file hold what."""

    image_columns: tuple[str, ...]  # the best first
    label_column: str | None
    class_names: tuple[str, ...]


def from_parquet(root: Path, names: list[str], notes: Notes) -> FileListing:
    """The rows of these files, which must all have one layout."""
    row_names: list[str] = []
    labels: list[Label] = []
    layouts = set()
    for name in names:
        path = root / name
        with _opened(path) as file:
            layout = _layout_of(file.schema_arrow, path)
            layouts.add(layout)
            refuse_bomb(path, _unpacked_size(file), allowed=FILE_LIMIT)
            row_names += [f"{name}, row {row}" for row in range(file.metadata.num_rows)]
            labels += _labels_in(file, layout)
    if len(layouts) > 1:
        raise InputError(
            f"the parquet files in {root} differ in their columns or classes; name one set in {notes.option_names.path}"
        )

    layout = layouts.pop()
    column, *other_columns = layout.image_columns
    notes.leave_out("columns of images", other_columns, f"Only {column} is read.")

    def contents() -> Iterator[Content]:
        for name in names:
            yield from _images_in(root / name, column)

    return FileListing(row_names, labels, lambda: enumerate(contents()), layout.class_names)


def _unpacked_size(file: "ParquetFile") -> int:
    return sum(file.metadata.row_group(index).total_byte_size for index in range(file.num_row_groups))


def _labels_in(file: "ParquetFile", layout: _Layout) -> list[Label]:
    if not layout.label_column:
        return [None] * file.metadata.num_rows
    labels = file.read([layout.label_column]).column(0).to_pylist()
    if not layout.class_names:
        return labels
    return [None if label == _NO_LABEL else label for label in labels]


def _images_in(path: Path, column: str) -> Iterator[Content]:
    with _opened(path) as file:
        for batch in file.iter_batches(_ROWS_AT_A_TIME, columns=[column], use_threads=False):
            for cell in batch.column(0).to_pylist():
                content = cell.get("bytes") if isinstance(cell, dict) else cell
                yield content or unreadable(ValueError("the row holds no image, or only a path"))


def _layout_of(schema: "Schema", path: Path) -> _Layout:
    import pyarrow as pa

    image_columns = [column.name for column in schema if _holds_files(column.type)]
    if not image_columns:
        raise InputError(f"{path} has no column of image files, only {', '.join(schema.names)}; it needs their bytes")
    image_columns.sort(key=lambda name: name not in _USUAL_IMAGE_COLUMNS)

    class_names = _class_names_by_column(schema)
    flat_columns = [column.name for column in schema if not pa.types.is_nested(column.type)]
    for name in (*_USUAL_LABEL_COLUMNS, *class_names):
        if name in flat_columns:
            return _Layout(tuple(image_columns), name, class_names.get(name, ()))
    return _Layout(tuple(image_columns), label_column=None, class_names=())


def _holds_files(column_type: "DataType") -> bool:
    """Whether a column holds bytes, either bare or as the hub's `{"bytes": ..., "path": ...}`."""
    import pyarrow as pa

    if pa.types.is_struct(column_type):
        return column_type.get_field_index("bytes") >= 0
    return pa.types.is_binary(column_type) or pa.types.is_large_binary(column_type)


def _class_names_by_column(schema: "Schema") -> dict[str, tuple[str, ...]]:
    """What the hub's metadata says of the columns of classes; nothing, if a file has none that can be read."""
    class_names = {}
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        for column, feature in features.items():
            if "names" in feature:
                class_names[column] = tuple(str(name) for name in feature["names"])
    except (TypeError, KeyError, ValueError, AttributeError):
        return {}
    return class_names


@contextmanager
def _opened(path: Path) -> Iterator["ParquetFile"]:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(f"reading {path} needs pyarrow; {how_to_add('parquet')}") from None
    try:
        with path.open("rb") as stream:
            yield pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"{path} is not a complete Parquet file ({error}); download it again") from None
