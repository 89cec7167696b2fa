import csv

import nibabel
import nitransforms
import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.io.scenes import FIXED, anatomy, pose
from torchmi import Image, InputError, apply, load, register_series, save
from torchmi.cli.main import main
from torchmi.registration.prepare.pyramid import ImagePyramid

MOTION = np.array([[0, 0, 0, 0, 0, 0], [2, -1, 0.5, 3, 0, -2], [-1, 2, 1, 0, 4, 1]])


def moved_series():
    about_centre = pose((0, 0, 0), FIXED.centre)
    matrices = [about_centre @ pose(row[3:], row[:3]) @ np.linalg.inv(about_centre) for row in MOTION]
    return Image(torch.stack([anatomy(FIXED, matrix).data for matrix in matrices], -1), FIXED), matrices


@pytest.mark.slow
def test_the_command_recovers_each_volume(tmp_path):
    series, matrices = moved_series()
    fixed, moving, out = tmp_path / "fixed.nii", tmp_path / "series.nii", tmp_path / "out"
    save(anatomy(FIXED), fixed)
    save(series, moving, time_step=2.5)
    assert main(["register", str(fixed), str(moving), "-o", str(out)]) == 0
    with (out / "motion.csv").open() as stream:
        header, *rows = csv.reader(stream)
    assert header[1::3] == ["trans_x_mm", "rot_x_deg", "status"]
    np.testing.assert_allclose(np.array(rows)[:, 1:7].astype(float), MOTION, atol=0.15)
    steps = np.abs(np.diff(MOTION, axis=0, prepend=0))
    expected = steps[:, :3].sum(1) + 50 * np.radians(steps[:, 3:]).sum(1)
    assert header[-1] == "framewise_displacement"
    np.testing.assert_allclose(np.array(rows)[:, -1].astype(float), expected, atol=0.4)
    np.testing.assert_allclose(nitransforms.linear.load(out / "transform.tfm", "itk").matrix, matrices, atol=0.15)
    assert nibabel.load(out / "warped.nii.gz").header.get_zooms()[3] == 2.5
    warped = load(out / "warped.nii.gz").data
    assert (warped - anatomy(FIXED).data[..., None]).abs().median() < 0.1
    np.testing.assert_allclose(apply(out, moving), warped, atol=1e-2)


def test_a_bare_series_against_its_first_volume():
    series, told = np.array(moved_series()[0])[:, :, 10, 0], []
    frames = np.stack([series, np.roll(series, 2, 0)], -1)
    result = register_series(None, frames, "translation", progress=lambda _, share: told.append(share))
    np.testing.assert_allclose(result.motion, [[0, 0, 0], [2, 0, 0]], atol=0.1)
    assert told == sorted(told) and len(result.report().axes) == 3


def test_a_bad_volume_costs_only_itself_and_the_fixed_image_is_prepared_once(monkeypatch):
    rng = np.random.default_rng(0)
    scene, other = ndimage.gaussian_filter(rng.random((2, 160, 160)), (0, 2.5, 2.5))
    shifts = np.array(
        [[0, 0], [0, 0], [0.3, 0.1], [0.5, -0.4], [0, 0], [0.9, -0.2], [5, 3], [0, 0], [5.2, 3.3], [-22, 18]]
    )
    frames = np.stack([ndimage.shift(scene, shift)[32:-32, 32:-32] for shift in shifts], -1)
    frames += rng.normal(0, 0.002, frames.shape)
    frames[..., 0], frames[..., 4], frames[..., 7] = np.nan, 0, other[:96, :96]
    roles, prepare = [], ImagePyramid.__init__
    monkeypatch.setattr(
        ImagePyramid, "__init__", lambda *given, **named: roles.append(given[3]) or prepare(*given, **named)
    )
    with pytest.warns(UserWarning, match="volume 1 is the fixed image") as said:
        series = register_series(Image(frames, np.eye(3)), frames)
    assert len(said) == 1
    good = np.array([result.status == "ok" for result in series.results])
    assert np.flatnonzero(~good).tolist() == [0, 4, 7] and "constant" in series.results[4].reason
    np.testing.assert_allclose(series.motion[good], np.pad(shifts, [(0, 0), (0, 1)])[good], atol=0.05)
    assert all("match" in series.results[index].evidence for index in (3, 5, 6, 8))
    # Once more for the blank volume that came first, which left nothing to keep.
    assert roles.count("fixed") == 1


def test_refusals():
    series = moved_series()[0]
    with pytest.raises(InputError, match="the moving image is constant"):
        register_series(anatomy(FIXED), Image(0 * series.data, series.grid))
    with pytest.raises(InputError, match="linear"):
        register_series(None, series, "bspline")
    with pytest.raises(InputError, match="one axis after"):
        register_series(None, anatomy(FIXED))
