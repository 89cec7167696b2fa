import json
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from tests.io import scenes
from tests.io.scenes import FIXED, FIXED_2D, MOVING, MOVING_2D, RIGID, anatomy, deformed, inside, mapped, pose
from torchmi import (
    Affine,
    FreeForm,
    Grid,
    Image,
    InputError,
    Result,
    Velocity,
    apply_to_points,
    load,
    load_transform,
    save,
)
from torchmi.io.pictures import picture_grid
from torchmi.results import folder
from torchmi.results.history import LevelRecord
from torchmi.results.report import worker
from torchmi.results.report.slices import sample_slices
from torchmi.results.resample import background

STORED = Path(__file__).parents[1] / "stored"


def rigid_result(**fields):
    return Result(Affine.from_matrix(RIGID), anatomy(FIXED), anatomy(MOVING, RIGID), **fields)


def resampled_by_itk(moving, reference, transform):
    images = (sitk.ReadImage(path, sitk.sitkFloat32) for path in (moving, reference))
    return sitk.GetArrayFromImage(sitk.Resample(*images, transform, sitk.sitkBSpline))


@pytest.mark.parametrize(("fixed", "moving"), [(FIXED, MOVING), (FIXED_2D, MOVING_2D)])
@pytest.mark.parametrize("kind", [None, lambda grid: FreeForm(grid, 15), Velocity])
def test_simpleitk_reproduces_the_warp_from_the_folder(tmp_path, fixed, moving, kind):
    matrix = RIGID if fixed.ndim == 3 else pose(8, (2, -3))
    transform = deformed(kind(fixed), matrix) if kind else Affine.from_matrix(matrix)
    result = Result(transform, anatomy(fixed), anatomy(moving))
    save(result.moving, tmp_path / "moving.nii")
    result.save(tmp_path, report=False)
    np.testing.assert_allclose(json.loads((tmp_path / "result.json").read_text())["matrix"], matrix, atol=1e-12)
    ways = [sitk.ReadTransform(tmp_path / "transform.tfm")]
    ways += [scenes.itk_field(tmp_path / "displacement.nii.gz")] if kind else []
    for theirs in ways:
        expected = resampled_by_itk(tmp_path / "moving.nii", tmp_path / "warped.nii.gz", theirs).T
        assert np.quantile(np.abs(np.array(load(tmp_path / "warped.nii.gz")) - expected), 0.999) < 0.02
    assert load(tmp_path / "warped.nii.gz").grid.matches(fixed)


def test_a_picture_result(tmp_path):
    pixels = np.array(anatomy(FIXED_2D)).clip(0, 255).astype("u1")
    picture = Image(pixels, picture_grid(pixels.shape))
    save(picture, tmp_path / "moving.png")
    Result(Affine.from_matrix(pose(5, (3, -2))), picture, picture).save(tmp_path, report=False)
    expected = resampled_by_itk(*[tmp_path / "moving.png"] * 2, sitk.ReadTransform(tmp_path / "transform.tfm"))
    np.testing.assert_allclose(load(tmp_path / "warped.tif"), expected, atol=0.01)
    np.testing.assert_allclose(load(tmp_path / "warped.png"), expected.clip(0, 255), atol=0.51)


def test_a_large_dense_result_is_kept_as_a_field_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_VOXELS_IN_TEXT", 10)
    transform = deformed(Velocity(FIXED), pose((0, 170, 0), (200, 0, 0)))
    Result(transform, anatomy(FIXED), anatomy(MOVING)).save(tmp_path, report=False)
    assert not (tmp_path / "transform.tfm").exists()
    found = apply_to_points(tmp_path, mapped(transform, inside(FIXED)), points_in="moving")
    np.testing.assert_allclose(found, inside(FIXED), atol=2e-3)


@pytest.mark.parametrize(("offset", "fill"), [(0, 0), (50, 0), (-1000, -1000)])
def test_out_of_view_is_background(offset, fill):
    moving = Image(anatomy(MOVING).data + offset, MOVING)
    warped = Result(Affine.from_matrix(pose((0, 0, 0), (500, 0, 0))), anatomy(FIXED), moving).warped
    np.testing.assert_allclose(warped, fill, atol=0.01)


def test_noise_about_zero_is_no_negative_background():
    noisy = anatomy(MOVING).data.numpy() + np.random.default_rng(0).normal(0, 40, MOVING.shape)
    assert background(Image(noisy, MOVING)) == 0


@pytest.mark.slow
def test_the_record_is_strict_json_and_the_space_is_the_fixed_one(tmp_path):
    save(anatomy(FIXED), tmp_path / "template.nii", space=4)
    history = [LevelRecord(2.0, 100, 16, [-1.0, float("nan")], RIGID.tolist())]
    fields = {"status": "doubtful", "reason": "why", "evidence": {"overlap": np.float32(0.5)}}
    rigid_result(history=history, sources={"fixed": tmp_path / "template.nii"}, **fields).save(tmp_path / "a/b")
    record = json.loads((tmp_path / "a/b/result.json").read_text(), parse_constant=pytest.fail)
    assert fields.items() <= record.items() and record["history"][0]["losses"] == [-1, None]
    assert (record["format"], record["settings"]["transform"]) == (1, "rigid")
    assert nibabel.load(tmp_path / "a/b/warped.nii.gz").header["sform_code"] == 4


def test_a_result_is_replaced_only_on_request_and_an_input_never(tmp_path):
    Result(deformed(FreeForm(FIXED, 20), RIGID), anatomy(FIXED), anatomy(MOVING)).save(tmp_path, report=False)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="exists"):
        rigid_result().save(tmp_path)
    with pytest.raises(InputError, match="is an input"):
        rigid_result(sources={"moving": tmp_path / "warped.nii.gz"}).save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        rigid_result(sources={"initial": tmp_path}).save(tmp_path, overwrite=True)
    rigid_result().save(tmp_path, overwrite=True, report=False)
    assert {path.name for path in tmp_path.iterdir()} == {
        "notes.txt",
        "result.json",
        "transform.tfm",
        "warped.nii.gz",
    }


@pytest.mark.parametrize("name", ["linear", "bspline", "series"])
def test_overwriting_removes_an_old_results_files_and_no_others(tmp_path, name):
    out = shutil.copytree(STORED / "release-0.1/folders" / name, tmp_path / "out")
    (out / "warped.png").write_text("mine")
    with pytest.raises(InputError, match="warped.png is no part of a torchmi result"):
        rigid_result().save(out, overwrite=True, report=False)
    (out / "warped.png").rename(out / "mine.png")
    rigid_result().save(out, overwrite=True, report=False)
    assert {path.name for path in out.iterdir()} == {"mine.png", "result.json", "transform.tfm", "warped.nii.gz"}
    (out / "report.png").write_text("mine")
    with pytest.raises(InputError, match="report.png is no part"):
        rigid_result().save(out, overwrite=True)


def test_an_interrupted_save_leaves_the_old_result(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    rigid_result().save(tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(worker, "render", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Result(Affine(3), anatomy(FIXED), anatomy(MOVING)).save(tmp_path, overwrite=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_stored_results_of_format_1(tmp_path):
    assert mapped(load_transform(STORED / "result-1/linear"), np.array([1.0, 0.0])) == pytest.approx([10, 21])
    assert mapped(load_transform(STORED / "result-1/bspline"), np.array([1.0, 0.0])) == pytest.approx([8, 22])
    record = shutil.copytree(STORED / "result-1/linear", tmp_path / "newer") / "result.json"
    record.write_text(record.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(InputError, match="format 2.*upgrade"):
        load_transform(record.parent)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("sign", [1, -1])
def test_views_have_true_proportions_and_labels(order, sign):
    steps = np.diag([sign, 2, -4, 1.0])[:, [*order, 3]]
    shape = np.array([80, 30, 10])[list(order)]
    grid = Grid(tuple(shape), steps)
    # Brighter to the right, the front and the top.
    image = Image(grid.points().sum(-1), grid)
    views = sample_slices(Result(Affine(3), image, image), []).views
    assert [view.labels for view in views] == ["LRPA", "LRIS", "PAIS"]
    for view, ratio in zip(views, (60 / 80, 40 / 80, 40 / 60), strict=True):
        rows, columns = view.fixed.shape
        assert rows / columns == pytest.approx(ratio, rel=0.01)
        middle = view.fixed[rows // 2, columns // 2]
        assert view.fixed[-20, columns // 2] > middle and view.fixed[rows // 2, -20] > middle


@pytest.mark.slow
def test_the_report_shows_the_improvement():
    result = rigid_result(status="doubtful", reason="costs $5 or $^")
    data = sample_slices(result, result.history)
    before, after = (np.count_nonzero(counts) for counts in data.histograms)
    assert after < before / 3
    for view in data.views:
        assert np.nanmean(np.abs(view.after - view.fixed)) < 0.3 * np.nanmean(np.abs(view.before - view.fixed))
    had_pyplot = "matplotlib.pyplot" in sys.modules
    titles = {axes.get_title() for axes in result.report().axes}
    assert {"axial before", "sagittal after", "joint histogram after", "convergence by level"} <= titles
    with worker.standby():
        drawn_apart = worker.render(data)
        assert worker._standing_by.get().returncode == 0
    assert drawn_apart == worker.render(data) and drawn_apart.startswith(b"\x89PNG")
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot
