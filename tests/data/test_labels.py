"""Where labels come from, and how their classes are numbered."""

import pytest

from tests.data.sets import load, png_files, write_folder, write_tar, write_zip

FILES = png_files()


@pytest.mark.parametrize(
    ("folders", "classes", "labels"),
    [
        (["train/cat", "train/dog", "test/cat", "test/dog"], ["cat", "dog"], [0, 1, 0, 1]),
        (["10", "9", "2", "9"], ["2", "9", "10"], [2, 0, 1, 1]),
        (["a/x", "b/x", "a/x", "a/x"], ["a/x", "b/x"], [0, 0, 0, 1]),
    ],
)
def test_folders_as_classes(tmp_path, folders, classes, labels):
    files = {f"{folder}/{name}": FILES[name] for folder, name in zip(folders, FILES)}
    found = load(write_folder(tmp_path, files))
    assert found.classes == classes
    assert found.labels.tolist() == labels  # in the order of the files' paths


def test_archives_as_classes(tmp_path):
    write_tar(tmp_path / "dogs.tar", {"0.png": FILES["0.png"]})
    write_tar(tmp_path / "cats.tar.gz", {"1.png": FILES["1.png"]})
    found = load(tmp_path)
    assert found.classes == ["cats", "dogs"]
    assert found.labels.tolist() == [1, 0]


def test_shards_are_no_classes_and_missing_labels_are_named(tmp_path):
    shards = {f"0000{index // 4}/{name}": FILES[name] for index, name in enumerate(FILES)}
    without_labels = write_zip(tmp_path / "a.zip", shards | {"dataset.json": b'{"labels": null}'})
    assert load(without_labels).labels is None
    with_stray_image = write_zip(tmp_path / "b.zip", shards | {"x.png": FILES["0.png"]})
    with pytest.warns(UserWarning, match="1 of 9 .*label"):
        assert load(with_stray_image).labels is None
