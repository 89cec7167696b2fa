import numpy as np
import pytest
from scipy import ndimage

import torchmi
from tests.groups.scenes import bend, bent, picture, sections_of, texture
from torchmi import Image, InputError, align_sections
from torchmi.image import apply_matrix

POINTS = np.array([[25, 25], [25, 55], [55, 40]])


def spread(group, truth, indices):
    """How far apart the sections put the same points of the scene."""
    found = np.array([apply_matrix(np.linalg.solve(group.results[i].matrix, truth[i]), POINTS) for i in indices])
    return np.linalg.norm(found - found.mean(0), axis=2).max()


@pytest.mark.slow
def test_damaged_sections_are_named_and_do_not_disturb_the_others():
    sections, truth = sections_of(12)
    sections[2] = np.zeros((80, 80))
    sections[4][:, 40:] = np.roll(sections[4][:, 40:], (9, 5), (0, 1))
    sections[7], truth[7] = sections[7][::-1], np.array([[-1, 0, 79], [0, 1, 0], [0, 0, 1]]) @ truth[7]
    sections[10], truth[10] = sections[10][::-1, ::-1], np.array([[-1, 0, 79], [0, -1, 79], [0, 0, 1]]) @ truth[10]
    group = align_sections(sections)
    reasons = {index: each.reason for index, each in enumerate(group.results) if each.reason}
    assert list(reasons) == [2, 4, 7, 10]
    assert all(
        word in said for word, said in zip(("blank", "torn", "face down", "upside"), reasons.values(), strict=True)
    )
    assert spread(group, truth, {*range(12)} - {2, 4}) < 0.6
    assert group.image.shape == (12, 80, 80) and group.report().axes
    middle = np.array(group.image)[:, 20:60, 20:60].reshape(12, -1)
    assert np.corrcoef(middle[[6, 7]])[0, 1] > 0.9


def test_a_volume_keeps_its_grid_and_its_reference_section():
    sections, truth = sections_of(3)
    volume = Image(np.stack(sections, 1).astype(np.int16), np.diag([1.0, 5, 1, 1]))
    group = align_sections(volume, reference=-1)
    assert group.image.grid.matches(volume.grid) and group.status == "ok" and spread(group, truth, range(3)) < 0.3
    np.testing.assert_array_equal(np.array(group.image)[:, 2], np.array(volume)[:, 2])


def test_sections_of_several_sizes_all_fit_and_one_of_another_kind_fails_alone():
    scene = texture((90, 90))
    sections = [picture(scene[:70, :70]), picture(scene[10:90, 6:86]), np.ones((4, 4, 4)).cumsum(0)]
    group = align_sections(sections, "translation", thickness=4)
    assert group.failed == [2] and "3-D" in group.results[2].reason
    assert group.image.shape == (3, 90, 86) and group.image.grid.spacing.tolist() == [4, 1, 1]
    np.testing.assert_allclose(np.array(group.image)[1, 12:88, 8:84], scene[12:88, 8:84], atol=1)


@pytest.mark.slow
def test_bending_removes_one_sections_distortion_and_keeps_the_anatomys_trend():
    scene, growth = texture((80, 80)), (np.indices((80, 80)) - 39.5) / 100
    fields = [index * growth + (index == 2) * bend(80, 0, 1.5) for index in range(5)]
    group = align_sections([bent(scene, field) for field in fields], "bspline", reference=0)
    points = np.moveaxis(np.mgrid[20:60:5, 20:60:5], 0, -1).astype(float)
    shown = []
    for result, field in zip(group.results, fields, strict=True):
        own = np.moveaxis(torchmi.apply_to_points(result, points, points_in="fixed"), -1, 0)
        shown.append(own + [ndimage.map_coordinates(each, own, order=1) for each in field])
    kink = np.linalg.norm(shown[2] - (shown[1] + shown[3]) / 2, axis=0).mean()
    assert group.status == "ok" and kink < 0.4
    assert np.ptp(shown[4][0].mean(1)) / np.ptp(shown[0][0].mean(1)) == pytest.approx(1.04, abs=0.015)


@pytest.mark.parametrize(
    ("images", "options", "said"),
    [
        (texture((20, 20)), {}, "3-D stack"),
        ([texture((9, 9, 9))] * 2, {}, "sections are 2-D"),
        ([texture((20, 20))], {}, "at least 2"),
        ([np.zeros((20, 20))] * 2, {}, "no image can be used"),
        ([texture((20, 20))] * 2, {"reference": 2}, "index of one"),
        ([texture((20, 20)), np.zeros((20, 20))], {"reference": 1}, "blank"),
        ([texture((20, 20))] * 2, {"thickness": "thin"}, "thickness must"),
        ([texture((20, 20))] * 2, {"transform": "projective"}, "affine"),
    ],
)
def test_refusals(images, options, said):
    with pytest.raises(InputError, match=said):
        align_sections(images, **options)
