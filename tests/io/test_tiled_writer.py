"""Pyramids that are written block by block, as zarr and tifffile read them."""

import itertools
import json

import numpy as np
import pytest
import tifffile
import zarr
from skimage.measure import block_reduce

from tests.io.slides import shrink_limits
from torchmi import InputError
from torchmi.io import pictures
from torchmi.io.tiled.canvas import Canvas
from torchmi.io.tiled.writer import write_tiled

RGB = ("red", "green", "blue")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    shrink_limits(monkeypatch)


def levels_in(path, shape):
    """Each level as (*spatial, T, C)."""
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        (image,) = group.attrs["ome"]["multiscales"]
        axes = "".join(axis["name"] for axis in image["axes"]).upper()
        found = [group[level["path"]][...] for level in image["datasets"]]
    else:
        with tifffile.TiffFile(path) as file:
            assert file.pages[0].is_tiled
            axes, found = file.series[0].axes.replace("S", "C"), [level.asarray() for level in file.series[0].levels]
    order = [axes.index(axis) for axis in "ZYXTC" if axis in axes]
    return [each.transpose(order).reshape(*each.transpose(order).shape[: len(shape)], -1) for each in found]


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif", "a.tif"])
@pytest.mark.parametrize(
    ("shape", "frames", "channels", "dtype"),
    [
        ((133, 150), None, RGB, "u1"),
        ((70, 97), 2, ("DAPI", "GFP"), "u2"),
        ((11, 40, 67), None, None, "f4"),
        ((5, 9), None, None, "i2"),
    ],
)
def test_every_level_holds_the_means_of_the_one_before(tmp_path, name, shape, frames, channels, dtype):
    extra = [length for length in (frames, len(channels or ())) if length]
    voxels = np.random.default_rng(0).integers(0, 256, (*shape, *extra)).astype(dtype)
    canvas = Canvas(pictures.picture_grid(shape), voxels.dtype, channels, frames)
    write_tiled(tmp_path / name, canvas, voxels.__getitem__)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    levels = levels_in(tmp_path / name, shape)
    assert levels[0].dtype == dtype and max(levels[-1].shape[:-1]) <= 24
    np.testing.assert_array_equal(levels[0], voxels.reshape(*shape, -1))
    for fine, coarse in itertools.pairwise(levels):
        factors = tuple(1 + (a != b) for a, b in zip(fine.shape, coarse.shape, strict=True))
        np.testing.assert_allclose(coarse, block_reduce(fine.astype(float), factors, np.nanmean, np.nan), atol=0.5001)


def test_levels_state_their_half_pixel_and_labels_are_never_mixed(tmp_path):
    labels = np.random.default_rng(0).choice([3, 200], (40, 40)).astype("u1")
    grid = pictures.with_pixel_size(pictures.picture_grid(labels.shape), np.array([0.0005, 0.0006]))
    write_tiled(tmp_path / "a.zarr", Canvas(grid, labels.dtype, labels=True), labels.__getitem__)
    assert set(np.unique(levels_in(tmp_path / "a.zarr", labels.shape)[1])) == {3, 200}
    (image,) = json.loads((tmp_path / "a.zarr/zarr.json").read_text())["attributes"]["ome"]["multiscales"]
    scale, shift = image["datasets"][1]["coordinateTransformations"]
    np.testing.assert_allclose([scale["scale"], shift["translation"]], [[1.2, 1.0], [0.3, 0.25]])


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif"])
@pytest.mark.parametrize(("key", "made_again"), [("same", 5), ("other", 9)])
def test_an_interrupted_run_leaves_the_old_image_and_resumes(tmp_path, set_threads, name, key, made_again):
    set_threads(1)
    voxels, made = np.random.default_rng(0).integers(1, 256, (150, 150), "u1"), []
    canvas = Canvas(pictures.picture_grid(voxels.shape), voxels.dtype)

    def make(box):
        made.append(box)
        if len(made) == 5:
            raise KeyboardInterrupt
        return voxels[box]

    write_tiled(tmp_path / name, canvas, lambda box: 0 * voxels[box])
    with pytest.raises(KeyboardInterrupt):
        write_tiled(tmp_path / name, canvas, make, key="same")
    assert not levels_in(tmp_path / name, voxels.shape)[0].any()
    write_tiled(tmp_path / name, canvas, make, key=key)
    assert len(made) == 5 + made_again
    np.testing.assert_array_equal(levels_in(tmp_path / name, voxels.shape)[0][..., 0], voxels)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="no Zarr image"):
        write_tiled(
            tmp_path / "a.zarr", Canvas(pictures.picture_grid((4, 4)), np.dtype("u1")), np.zeros((4, 4)).__getitem__
        )
