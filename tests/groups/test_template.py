import numpy as np
import pytest
from scipy import ndimage

import torchmi
from tests.groups.scenes import about_centre, bend, bent, picture, texture
from tests.io.scenes import FIXED, MOVING, anatomy, pose
from torchmi import InputError, build_template, fuse_labels

SIDE = 64
RADII = np.linalg.norm(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2, axis=0)
ORGAN = texture((SIDE, SIDE), width=1.8) * ndimage.gaussian_filter((RADII < 25).astype(np.float32), 0.8)


def misfit(image):
    return np.abs(np.array(image) - ORGAN).mean() / ORGAN.mean()


@pytest.mark.slow
def test_the_template_has_the_mean_shape_on_the_median_scale():
    fields = [sign * bend(SIDE, 0, 1.5) for sign in (1, -1)]
    images = [gain * bent(ORGAN, field) for gain, field in zip((0.02, 1.98), fields, strict=True)]
    group = build_template(images)
    assert group.status == "ok" and misfit(group.image) < misfit(images[1] / 1.98) / 3
    points = np.argwhere(RADII < 22).astype(float)
    for result, field in zip(group.results, fields, strict=True):
        own = torchmi.apply_to_points(result, points, points_in="fixed").T
        shown = own + [ndimage.map_coordinates(each, own, order=1) for each in field]
        assert np.linalg.norm(shown - points.T, axis=0).mean() < 0.4
    assert group.report().axes


def test_order_and_bad_images_change_nothing():
    poses = [about_centre(sign * 12, sign * np.array([2, -1]), SIDE) for sign in (1, 0, -1)]
    images = [ndimage.affine_transform(ORGAN, each) for each in poses]
    group = build_template(images, "rigid", rounds=1)
    other = build_template([texture((SIDE, SIDE), 5), *images[::-1], "absent.nii"], "rigid", rounds=1)
    assert misfit(group.image) < 0.03 and other.failed == [4] and other.results[0].status == "doubtful"
    np.testing.assert_allclose(other.image, group.image, atol=0.5)
    np.testing.assert_allclose(group.results[0].matrix, np.linalg.inv(poses[0]), atol=0.25)
    np.testing.assert_array_equal(build_template(images[::-1], "rigid", rounds=1).image, group.image)


def test_volumes_on_oblique_grids_meet_at_their_mean_size():
    scales = [np.diag([size] * 3 + [1]) for size in (1.1, 1 / 1.1)]
    moves = [pose((0, 0, 5), (2, 0, 0)) @ scales[0], pose((0, 0, -5), (-2, 0, 0)) @ scales[1]]
    group = build_template([anatomy(FIXED, moves[0]), anatomy(MOVING, moves[1])], "similarity", rounds=1)
    for result, move in zip(group.results, moves, strict=True):
        np.testing.assert_allclose(result.matrix[:3, :3], move[:3, :3], atol=0.02)
    expected = anatomy(group.image.grid, np.linalg.solve(group.results[0].matrix, moves[0]))
    assert np.corrcoef(np.ravel(expected), np.ravel(group.image))[0, 1] > 0.99


def test_a_template_of_pictures_begins_at_its_first_pixel():
    group = build_template([picture(ORGAN[4:, 2:]), picture(np.pad(ORGAN, 6))], "translation", rounds=1)
    assert group.image.grid.picture and not group.image.affine[:2, 2].any()
    assert np.abs(np.array(group.results[1].warped) - np.array(group.image)).mean() < 0.5


def test_the_one_atlas_that_looks_like_the_target_outvotes_two_that_do_not():
    labels = np.where(RADII < 25, 1000, 0).astype(np.int16)
    spot = np.linalg.norm(np.indices((SIDE, SIDE)) - np.array([26, 36])[:, None, None], axis=0) < 5
    ill, ill_labels = np.where(spot, texture((SIDE, SIDE), 9, 0.7) + 90, ORGAN), np.where(spot, -7, labels)
    moved = lambda each, shift: np.roll(each, shift, (0, 1))  # noqa: E731
    shifts = (2, 1), (-3, 0), (0, 4)
    images, maps = ([*map(moved, each, shifts)] for each in ((ORGAN, 2 * ORGAN, ill), (labels, labels, ill_labels)))
    with pytest.warns(UserWarning, match="atlas 3 failed: its labels are not all whole"):
        fused = fuse_labels(ill, [*images, ORGAN], [*maps, ORGAN], "translation")
    assert np.array(fused).dtype.kind == "i"
    np.testing.assert_array_equal(fused, ill_labels)


@pytest.mark.slow
def test_labels_follow_a_deformation():
    labels, field = np.digitize(ORGAN, [40, 120]).astype(np.uint8), bend(SIDE, 3, 2)
    fused = fuse_labels(ORGAN, [bent(ORGAN, field)], [np.digitize(bent(ORGAN, field), [40, 120])])
    assert np.mean(np.array(fused) != labels) < np.mean(bent(labels, field, 0) != labels) / 3


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: build_template("a.nii"), "list of files"),
        (lambda: build_template([ORGAN, ORGAN], rounds=0), "rounds"),
        (lambda: fuse_labels(ORGAN, [ORGAN, ORGAN], [ORGAN]), "2 and 1"),
        (lambda: fuse_labels(0 * ORGAN, [ORGAN], [ORGAN > 9]), "target"),
        (lambda: fuse_labels(ORGAN, [ORGAN], [ORGAN[9:] > 9]), "do not fit"),
    ],
)
def test_refusals(call, said):
    with pytest.raises(InputError, match=said):
        call()
