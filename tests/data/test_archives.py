"""The order of shards, archives with links, cut archives, and bombs."""

import os
import tarfile

import numpy as np
import pytest

from fogda_torch.data import _unpacking
from tests.data.sets import STACK, load, pixels, png_files, write_folder, write_tar, write_zip

FILES = png_files()


def test_shards_whose_numbers_tie_have_one_order(tmp_path):
    for index, content in enumerate(FILES.values()):
        zeros = "0" * (len(FILES) - index)
        write_tar(tmp_path / f"shard-{zeros}1.tar", {"image.png": content})
    assert np.array_equal(pixels(tmp_path), STACK)


def test_links_inside_a_tar_are_followed_and_nothing_leaves_it(tmp_path):
    write_folder(tmp_path / "set", FILES)
    os.link(tmp_path / "set/0.png", tmp_path / "set/8.png")
    (tmp_path / "set/9.png").symlink_to("1.png")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(tmp_path / "set", "../escaped")
    assert np.array_equal(pixels(tmp_path / "a.tar"), STACK[[*range(8), 0, 1]])
    assert not (tmp_path.parent / "escaped").exists()
    (tmp_path / "set/outside.png").symlink_to(tmp_path / "set/0.png")
    with tarfile.open(tmp_path / "b.tar", "w") as archive:
        archive.add(tmp_path / "set", "set")
    with pytest.raises(ValueError, match="outside the archive"):
        load(tmp_path / "b.tar")


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
@pytest.mark.parametrize("kept", [2000, 4096 + 100, 8192])
def test_a_cut_archive_is_refused(tmp_path, name, kept):
    # With its header, each member takes 4,096 bytes. So the cut is in a file, in a header, or between two members.
    path = write_tar(tmp_path / name, {key: content.ljust(3584) for key, content in FILES.items()})
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="tar archive"):
        load(path)


@pytest.mark.parametrize(("write", "name"), [(write_zip, "a.zip"), (write_tar, "a.tar.gz"), (write_tar, "a.tar.xz")])
def test_a_bomb_is_refused(tmp_path, monkeypatch, write, name):
    monkeypatch.setattr(_unpacking, "BOMB_BYTES", 2**20)
    with pytest.raises(ValueError, match="bomb"):
        load(write(tmp_path / name, {f"{index}.png": bytes(2**20) for index in range(4)}))
