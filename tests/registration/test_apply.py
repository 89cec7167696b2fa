import numpy as np
import pytest
import torch

from tests.io.scenes import FIXED, MOVING, RIGID, anatomy, centred, deformed, inside, mapped, pose, skewed
from torchmi import (
    Affine,
    Displacement,
    FreeForm,
    Image,
    InputError,
    Result,
    apply,
    apply_to_points,
    save_transform,
)
from torchmi.image import apply_matrix

THIRD = centred((24, 24, 24), (3, 3, 3), (0, 0, 0), (0, 0, 0))
RESULT = Result(Affine.from_matrix(RIGID), anatomy(FIXED), anatomy(MOVING, RIGID))


def assert_shows(image, expected):
    assert image.grid.matches(expected.grid)
    # Each grid has corners that the other lacks.
    seen = image.data != 0
    assert seen.float().mean() > 0.5
    assert (image.data - expected.data)[seen].abs().quantile(0.95) < 1e-3 * expected.data.max()


def test_both_directions_from_a_folder_and_any_grid(tmp_path):
    RESULT.save(tmp_path, report=False)
    assert_shows(apply(tmp_path, anatomy(THIRD, RIGID)), anatomy(FIXED))
    assert_shows(apply(tmp_path, anatomy(THIRD), inverse=True), anatomy(MOVING, RIGID))
    assert_shows(apply(RESULT, RESULT.moving, reference=THIRD), anatomy(THIRD))


def test_a_chain_is_resampled_once(tmp_path):
    onward = pose((0, 20, 0), (-4, 0, 2))
    save_transform(onward, tmp_path / "onward.tfm")
    chained = apply([RESULT, tmp_path / "onward.tfm"], RESULT.moving, reference=THIRD)
    np.testing.assert_allclose(chained, apply(RIGID @ onward, RESULT.moving, reference=THIRD), atol=1e-2)
    assert_shows(chained, anatomy(THIRD, np.linalg.inv(onward)))
    assert_shows(apply([RESULT, onward], anatomy(THIRD, np.linalg.inv(onward)), inverse=True), RESULT.moving)


@pytest.mark.parametrize(
    ("dtype", "base"),
    [("u1", 200), ("i4", 2**24), ("u4", 2**31), ("i8", -(2**60)), ("u8", 2**63), ("f8", 2.0**50)],
)
@pytest.mark.parametrize("series", [(), (2,)])
def test_labels_are_kept_exactly(dtype, base, series):
    labels = np.asfortranarray(np.random.default_rng(0).integers(1, 9, MOVING.shape + series).astype(dtype) + base)
    moved = np.array(apply(RESULT, Image(labels, MOVING), labels=True))
    indices = np.rint(MOVING.to_indices(apply_matrix(RIGID, FIXED.points(torch.float64)))).astype(int)
    seen = ((indices >= 0) & (indices < MOVING.shape)).all(-1)
    assert moved.dtype == dtype and (moved[seen] == labels[tuple(indices[seen].T)]).mean() > 0.999
    assert set(moved.ravel().tolist()) == {0, *labels.ravel().tolist()}


def test_a_series_under_one_transform_or_one_for_each_volume():
    other = pose((0, 0, -6), (0, 3, 0))
    series = Image(torch.stack([anatomy(MOVING, matrix).data for matrix in (RIGID, other)], -1), MOVING)
    assert_shows(Image(apply(RESULT, series).data[..., 0], FIXED), anatomy(FIXED))
    for volume in apply(np.stack([RIGID, other]), series, reference=FIXED).data.unbind(-1):
        assert_shows(Image(volume, FIXED), anatomy(FIXED))
    with pytest.raises(InputError, match="3 transforms need"):
        apply(np.stack([RIGID] * 3), series)


def test_header_only_moves_the_voxels_without_touching_them():
    moved = apply(RESULT, RESULT.moving, header_only=True)
    assert torch.equal(moved.data, RESULT.moving.data)
    np.testing.assert_allclose(moved, anatomy(moved.grid), atol=1e-3)
    assert apply(RESULT, moved, header_only=True, inverse=True).grid.matches(MOVING)
    with pytest.raises(InputError, match="must be resampled"):
        apply(deformed(FreeForm(FIXED, 20), RIGID), moved, header_only=True)


def test_points_both_ways():
    points = inside(FIXED)
    np.testing.assert_allclose(apply_to_points(RESULT, points, points_in="fixed"), apply_matrix(RIGID, points))
    transform = deformed(FreeForm(FIXED, 15), skewed(3))
    found = apply_to_points(transform, mapped(transform, points), points_in="moving")
    np.testing.assert_allclose(found, points, atol=1e-3)
    with pytest.raises(InputError, match=r"\(\.\.\., 3\) points"):
        apply_to_points(RESULT, [[1, 2]], points_in="fixed")


def test_a_failed_inverse_is_reported():
    wild = Displacement(FIXED).using(40 * torch.randn(3, *FIXED.shape, generator=torch.Generator().manual_seed(0)))
    with pytest.warns(UserWarning, match="cannot be inverted"):
        apply_to_points(wild, inside(FIXED), points_in="moving")
