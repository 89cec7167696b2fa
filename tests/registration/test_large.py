"""Registering images that stay in their files."""

import json

import dask.array
import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

import torchmi
from tests.io.slides import shrink_limits, texture, write_slide
from torchmi.io.tiff_regions import Planes
from torchmi.registration.large import patches, stage

SIDE = 768
TRUE = np.array([[0.9976, -0.0698, 31.37], [0.0698, 0.9976, -22.81], [0, 0, 1]])
CORNERS = np.array([[0, 0, SIDE, SIDE], [0, SIDE, 0, SIDE], [1, 1, 1, 1]])


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(stage, "OVERVIEW_VOXELS", 100**2)
    monkeypatch.setattr(stage, "_SAMPLES_EACH", 1500)
    monkeypatch.setattr(patches, "_SIDES", {2: 56, 3: 24})
    with monkeypatch.context() as limits:
        shrink_limits(limits)
        limits.setattr("torchmi.io.tiled.canvas.BLOCK_VALUES", 512**2)
        limits.setattr("torchmi.io.tiled.tiff_store._CHUNKS", {2: (128, 128), 3: (16, 64, 64)})
        yield


@pytest.fixture(scope="module")
def scene():
    fixed = texture((SIDE, SIDE), widths=(1.5, 8))
    back = np.linalg.inv(TRUE)[[1, 0, 2]][:, [1, 0, 2]]
    return fixed, 255 - ndimage.affine_transform(fixed, back, mode="mirror").clip(0, 255)


@pytest.fixture(scope="module")
def slides(scene, tmp_path_factory):
    folder = tmp_path_factory.mktemp("slides")
    return [
        write_slide(folder / f"{n}.ome.tif", each.astype("u1"), 4, 0.5, tile=(64, 64)) for n, each in enumerate(scene)
    ]


def error(matrix, unit=1.0):
    in_pixels = np.diag([1 / unit, 1 / unit, 1]) @ matrix @ np.diag([unit, unit, 1])
    return np.linalg.norm((in_pixels - TRUE) @ CORNERS, axis=0).max()


def test_a_matrix_is_refined_on_patches_and_its_folder_is_streamed(slides, scene, tmp_path, monkeypatch):
    sizes, read = [], Planes.read
    monkeypatch.setattr(Planes, "read", lambda *arguments: sizes.append((found := read(*arguments)).size) or found)
    result = torchmi.register(*slides, "affine")
    assert max(sizes) <= 100**2
    assert result.status == "ok" and result.plan["large"] == {"level": 0, "reduction": 1, "overview": [96, 96]}
    assert error(result.matrix, 0.0005) < 0.05 and result.uncertainty < 0.05 * 0.0005
    result.save(tmp_path)
    with tifffile.TiffFile(tmp_path / "warped.tif") as file:
        assert file.pages[0].is_tiled and len(file.pages) > 1
        assert np.abs(255 - file.asarray()[80:-80, 80:-80] - scene[0][80:-80, 80:-80]).max() < 3
    assert json.loads((tmp_path / "result.json").read_text())["grids"]["fixed"]["shape"] == [SIDE, SIDE]


def test_levels_that_are_out_of_place_cost_no_accuracy(scene, tmp_path):
    with tifffile.TiffWriter(tmp_path / "b.ome.tif", ome=True) as file:
        file.write(scene[1], subifds=1, tile=(64, 64))
        file.write(ndimage.uniform_filter(scene[1], 8)[::8, ::8], subfiletype=1, tile=(64, 64))
    result = torchmi.register(write_slide(tmp_path / "a.ome.tif", scene[0], 1), tmp_path / "b.ome.tif")
    assert error(result.history[-3].matrix) > 3 and error(result.matrix) < 0.1


def test_patches_keep_to_the_mask_of_dask_arrays(scene):
    moving = np.where(np.arange(SIDE) < 380, scene[1], np.roll(scene[1], 2, 0))
    arrays = [dask.array.from_array(each, 256) for each in (scene[0], moving)]
    result = torchmi.register(*arrays, moving_mask=np.broadcast_to(np.arange(SIDE) < 370, moving.shape))
    assert error(result.matrix[[1, 0, 2]][:, [1, 0, 2]]) < 0.1


def test_where_fine_detail_is_not_shared_the_result_stays_coarse_and_says_so(scene, tmp_path):
    noise = np.random.default_rng(0).normal(0, 60, (2, SIDE, SIDE))
    noise -= ndimage.gaussian_filter(noise, (0, 3, 3))
    paths = [
        write_slide(tmp_path / f"{n}.ome.tif", (ndimage.gaussian_filter(scene[n], 6) + noise[n]).astype("f4"), 4)
        for n in (0, 1)
    ]
    result = torchmi.register(*paths)
    assert result.plan["large"]["level"] > 0 and error(result.matrix) < 2


@pytest.mark.parametrize(("kind", "samples", "level"), [("bspline", None, 3), ("velocity", 200**2, 2)])
def test_a_deformation_is_fitted_at_the_finest_level_that_samples_allows(slides, tmp_path, kind, samples, level):
    result = torchmi.register(*slides, kind, samples=samples)
    assert result.plan["large"]["level"] == level
    result.save(tmp_path, report=False)
    assert torchmi.load(tmp_path / "displacement.nii.gz").shape[0] == SIDE >> level
    points = np.random.default_rng(0).uniform(150, 600, (50, 2))
    found = torchmi.apply_to_points(tmp_path, points, points_in="fixed", pixels=True)
    np.testing.assert_allclose(found, result.transform(torch.from_numpy(points * 0.0005)) / 0.0005, atol=0.02)
    assert np.abs(found - points @ TRUE[:2, :2].T - TRUE[:2, 2]).mean() < 2**level / 5


@pytest.mark.parametrize(("slices", "levels"), [(52, 1), (12, 3)])
def test_a_volume_without_levels_or_with_levels_that_keep_its_slices(tmp_path, slices, levels):
    volume = texture((slices, 100, 100), widths=(1.2, 4))
    moved = ndimage.shift(volume, (1.3, -2.6, 3.4), mode="mirror")
    paths = [
        write_slide(tmp_path / f"{n}.ome.tif", each, levels, axes="ZYX", tile=(64, 64))
        for n, each in enumerate((volume, moved))
    ]
    result = torchmi.register(*paths, "translation")
    assert result.plan["large"]["reduction"] == 1
    np.testing.assert_allclose(result.matrix[:3, 3], [3.4, -2.6, 1.3], atol=0.03)
