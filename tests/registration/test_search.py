"""The wide search, the automatic measure and the status, on generated images with known answers."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from torchmi import Image, register
from torchmi.image import apply_matrix
from torchmi.registration import decide
from torchmi.registration.prepare.camera import scene_mask
from torchmi.registration.prepare.correlator import Correlator
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.registration.prepare.source import InMemory
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.registration.register import Call


def texture(*shape, seed=0, grain=2.0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), grain)
    return values / values.std()


def motion(shift, degrees=0.0, scale=1.0):
    matrix, angle = np.eye(len(shift) + 1), np.radians(degrees)
    matrix[:2, :2] = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix[:-1, -1] = shift
    return matrix


def error(result, truth):
    """The largest miss at the fixed image's corners."""
    return np.linalg.norm(apply_matrix(result.matrix - truth, result.fixed.grid.corners), axis=1).max()


def radii(*shape):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2, axis=-1)


SCENE = texture(320, 320, grain=3) + texture(320, 320, seed=1, grain=7)
BODY = texture(90, 36, 36)


@settings(max_examples=10)
@given(st.sampled_from([2, 3]), st.lists(st.floats(-0.4, 0.4), min_size=3, max_size=3), st.sampled_from([1e-3, 50]))
def test_a_sweep_finds_any_shift_in_any_unit_and_contrast(ndim, shares, unit):
    side = 96 if ndim == 2 else 24
    whole, shift = texture(*[2 * side] * ndim), np.rint(side * np.array(shares[:ndim])).astype(int)
    tiles = (whole[tuple(slice(at, at + side) for at in side // 2 + start)] for start in (0 * shift, shift))
    affine = np.diag([unit] * ndim + [1])
    pyramids = [
        ImagePyramid(InMemory(Image(sign * tile, affine)), None, "") for sign, tile in zip((1, -1), tiles, strict=True)
    ]
    correlator = Correlator(pyramids, 1.0, side // 2)
    (pose,), _ = correlator.best_shifts(np.eye(ndim)[None])
    assert np.abs(pose[:-1, -1] + unit * shift).max() <= correlator.cell


def test_tiles_that_overlap_by_a_fifth_are_joined():
    result = register(SCENE[:150, :150], SCENE[4:154, 120:270], "translation")
    assert error(result, motion([-4, -120])) < 0.1 and result.status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("crop_is_fixed", [True, False])
def test_a_small_turned_crop_is_found_in_a_large_image(crop_is_fixed):
    truth = motion([250, 90], 140)
    crop = -ndimage.affine_transform(SCENE, truth, output_shape=(56, 56))
    result = register(crop, SCENE) if crop_is_fixed else register(SCENE, crop)
    found = result.matrix if crop_is_fixed else np.linalg.inv(result.matrix)
    assert np.abs(apply_matrix(found - truth, [[0, 0], [55, 55]])).max() < 0.5 and result.status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1 / 3, 3])
def test_another_magnification_is_found(scale):
    truth = motion([150, 90], 70, 1 / 3)
    close_up = ndimage.affine_transform(SCENE, truth, output_shape=(240, 240))
    result = register(*(close_up, SCENE)[:: 1 if scale < 1 else -1], "similarity")
    found = result.matrix if scale < 1 else np.linalg.inv(result.matrix)
    assert np.abs(apply_matrix(found - truth, [[0, 0], [239, 239]])).max() < 0.5 and result.status == "ok"


@pytest.mark.slow
def test_volumes_that_overlap_by_a_quarter_are_joined_without_headers():
    result = register(BODY[:48], np.cos(BODY[36:84]), "translation")
    assert error(result, motion([-36, 0, 0])) < 0.2 and result.status == "ok"


@pytest.mark.slow
def test_headers_that_are_about_right_are_not_given_up_for_more_overlap():
    trunk = (radii(36, 36) < 13) * (6 + BODY * (np.hypot(*np.ogrid[-14:22, -18:18]) < 9))
    trunk = ndimage.gaussian_filter(trunk + 0.1 * texture(90, 36, 36, seed=2, grain=0.5), 0.6)
    result = register(trunk[:48], Image(trunk[36:84], motion([37.5, -1, 1])))
    assert error(result, motion([1.5, -1, 1])) < 1


@pytest.mark.slow
def test_a_field_stop_and_a_lamp_do_not_hold_the_pose(tmp_path):
    lit = (radii(200, 200) < 98) * (1 - (radii(200, 200) / 130) ** 2)
    result = register(lit * (20 + SCENE[:200, :200]), lit * (20 - SCENE[9:209, 17:217]), "affine")
    assert error(result, motion([-9, -17])) < 0.5 and result.status == "ok"
    result.save(tmp_path / "out", report=False)
    record = json.loads((tmp_path / "out/result.json").read_text())
    assert (record["settings"]["measure"], record["history"][-1]["measure"]) == ("auto", "local mi + edge mi")


def test_an_explicit_measure_takes_the_images_as_they_are():
    result = register(SCENE[:100, :100], SCENE[3:103, :100], "translation", measure="mi")
    assert result.history[-1].measure == "mi" and error(result, motion([-3, 0])) < 0.02


def test_the_camera_is_told_from_the_subject():
    disc, picture = radii(120, 120) < 58, 9 + SCENE[:120, :120]
    padded = scene_mask(np.where(disc, np.stack([picture] * 8), -3024), np.ones(3))
    assert not padded[0][~disc].any() and padded[0][radii(120, 120) < 54].all()
    framed = scene_mask(np.pad(picture, [(10, 6), (0, 0)]), np.ones(2))
    assert not framed[:10].any() and not framed[-6:].any() and framed[12:-8].all()
    ball = (radii(60, 60, 60) < 28) * (9 + texture(60, 60, 60))
    for subject in (picture, disc * 1.0, ball, picture * (np.hypot(*np.ogrid[-60:60, -45:45:120j]) < 40)):
        assert scene_mask(subject, np.ones(subject.ndim)) is None


def test_what_lies_under_a_mask_does_not_matter():
    keep = radii(120, 120) > 20
    fixed, moving = SCENE[:120, :120], SCENE[5:125, :120]
    first, second = (register(fixed, np.where(keep, moving, fill), moving_mask=keep).matrix for fill in (0, 1e3))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_a_few_dim_spots_are_enough():
    rng, axis = np.random.default_rng(1), np.arange(300)[:, None]
    spots, shift = rng.uniform(40, 260, (8, 2)), np.array([-21.4, 30.7])

    def picture(at):
        rows, columns = (np.exp(-((axis - at[:, k]) ** 2) / 4.5) for k in (0, 1))
        return rng.poisson(100 + 80 * rows @ columns.T)

    result = register(picture(spots), picture(spots + shift), "translation")
    assert error(result, motion(shift)) < 0.5 and result.status == "ok"
    assert register(picture(spots), picture(rng.uniform(40, 260, (8, 2))), "translation").status == "doubtful"


@pytest.mark.slow
def test_a_small_mask_in_a_large_empty_volume_is_found():
    shape = (texture(16, 16, 16) > -0.3) & (radii(16, 16, 16) < 8)
    fixed, moving = np.zeros((2, 140, 140, 140), np.uint8)
    fixed[20:36, 30:46, 100:116], moving[90:106, 70:86, 15:31] = shape, shape
    result = register(fixed, moving)
    assert np.abs(apply_matrix(result.matrix, [28, 38, 108]) - [98, 78, 23]).max() < 0.2 and result.status == "ok"


@pytest.mark.slow
def test_one_hot_organ_does_not_hide_the_body():
    tissue = (radii(44, 44, 44) < 19) * (3 + np.tanh(2 * texture(44, 44, 44, grain=3)))
    uptake = ndimage.gaussian_filter(tissue**2 / 10 + 150 * np.roll(radii(44, 44, 44) < 4, 9, 0), 1)
    truth = motion([9, -7, 4], 12)
    result = register(tissue, Image(np.random.default_rng(0).poisson(30 * uptake), truth))
    assert np.linalg.norm(apply_matrix(result.matrix - truth, [[10, 22, 22], [22, 34, 22]]), axis=1).max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_mirror_image_is_named(ndim):
    image = SCENE[:150, :150]
    if ndim == 3:
        values = texture(40, 48, 32)
        oval = np.linalg.norm(
            np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in values.shape), indexing="ij")), axis=0
        )
        image = (oval < 0.9) * (8 + values + 0.7 * values[::-1])
    result = register(image, image[::-1].copy(), "affine")
    assert result.status == "doubtful" and "mirror" in result.reason


@pytest.mark.slow
def test_a_nearly_symmetric_picture_is_solved_and_a_symmetric_one_is_doubtful():
    half = SCENE[:150, :150]
    nearly, wholly = (half + share * half[::-1, ::-1] for share in (0.5, 1.0))
    result = register(nearly, nearly[::-1, ::-1].copy())
    assert error(result, motion([149, 149], 180)) < 0.1 and result.status == "ok"
    assert "half rotation" in register(wholly, wholly).reason


@pytest.mark.slow
def test_a_repeating_pattern_is_doubtful():
    pattern = np.tile(SCENE[:24, :24], (9, 9))
    assert "elsewhere" in register(pattern[:160, :160], pattern[31:191, 5:165], "translation").reason


def test_plain_mi_finishes_a_picture_unless_the_lighting_draws_it_away():
    rng, truth = np.random.default_rng(0), motion([-2.3, 1.6])
    fixed = SCENE[:96, :96] + rng.normal(0, 0.1, (96, 96))
    moving = ndimage.affine_transform(SCENE, np.linalg.inv(truth), output_shape=(96, 96), mode="mirror")
    moving += rng.normal(0, 0.1, moving.shape)
    even = register(fixed, moving, "translation")
    assert even.history[-1].measure == "mi" and error(even, truth) < 0.03
    lamp = 40 * np.exp(-((radii(96, 96) / 45) ** 2))
    lit = register(fixed + lamp, moving + lamp, "translation")
    assert lit.evidence["information"] > np.log(2) and lit.history[-1].measure == "local mi + edge mi"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 6])
def test_sections_that_share_only_their_intensities_are_aligned_by_them(seed):
    shading, truth = texture(260, 260, seed=seed, grain=20), motion([12, -9])
    moved = ndimage.affine_transform(shading, np.linalg.inv(truth), mode="mirror")
    fixed, moving = (each + texture(260, 260, seed=seed + k, grain=2) for k, each in enumerate((shading, moved), 1))
    result = register(fixed, moving, "translation")
    # Within half the grain of the shading, where the edges alone would leave it anywhere.
    assert result.history[-1].measure == "mi" and error(result, truth) < 10 and result.status == "doubtful"


@pytest.mark.parametrize(("blur", "rind", "is_trusted"), [(0, 1, True), (3, 1, False), (0, 0, False)])
def test_thick_slices_use_an_outline_only_if_both_have_it_alike(blur, rind, is_trusted):
    reach, inside = radii(64, 64, 64), 4 + texture(64, 64, 64)
    head = inside * (reach < 26)
    other = ndimage.gaussian_filter(inside * (reach < 17 + 9 * rind), blur)
    call = Call("rigid", {})
    terms = call.prepare(call.read(*(Image(each[::3], np.diag([3, 1, 1, 1])) for each in (head, other))))
    ((estimator, _), _) = terms(decide.level_at(terms, np.eye(4), AS_THEY_ARE, 0, 1.0), np.eye(4)).terms[0].sides
    points = estimator.fixed.grid.to_world(estimator.indices.numpy())
    outside = np.mean(np.linalg.norm(points - 31.5, axis=1) > 26)
    assert outside > 0.25 if is_trusted else outside < 0.05
