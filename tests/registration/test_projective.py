"""Homographies: the layer, its derivatives, the fit, and everything that takes its result."""

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import torchmi
from tests.registration.test_search import SCENE
from torchmi import InputError, Projective, register
from torchmi.cli.main import main
from torchmi.registration.engine.increments import PoseIncrements
from torchmi.registration.plan import LevelPlan
from torchmi.registration.register import Call

TILT = np.array([[1.05, 0.08, 20], [-0.06, 1.1, 35], [9e-4, -6e-4, 1]])
POINTS = np.array([[5.0, 5], [5, 90], [90, 5], [90, 90], [40, 55]])


def through(matrix, points):
    moved = np.insert(points, 2, 1, axis=-1) @ matrix.T
    return moved[..., :2] / moved[..., 2:]


def seen(matrix, shape=(96, 96)):
    points = np.moveaxis(np.indices(shape), 0, -1)
    return ndimage.map_coordinates(SCENE, np.moveaxis(through(matrix, points), -1, 0), mode="mirror")


FIXED, MOVING = seen(TILT), -SCENE[:160, :160]


@pytest.fixture(scope="module")
def result():
    return register(FIXED, MOVING, "projective")


@given(st.lists(st.floats(-0.2, 0.2), min_size=8, max_size=8), st.sampled_from([1, -3.0]))
def test_the_layer_holds_any_homography_at_any_scale(entries, factor):
    matrix = np.eye(3) + np.append(entries, 0).reshape(3, 3) * [[1, 1, 50], [1, 1, 50], [0.01, 0.01, 1]]
    layer, points = Projective.from_matrix(factor * matrix, [30, 50], 40), torch.from_numpy(POINTS)
    with torch.no_grad():
        np.testing.assert_allclose(layer(points), through(matrix, POINTS), atol=1e-9)
        np.testing.assert_allclose(layer.inverse()(layer(points)), POINTS, atol=1e-8)
        twice = layer @ torchmi.Affine.from_matrix(np.diag([0.5, 0.5, 1]))
        np.testing.assert_allclose(twice(points), through(matrix, POINTS / 2), atol=1e-9)


@pytest.mark.parametrize(("histogram", "fused"), [("parzen", True), ("parzen", False), ("pv", True)])
def test_the_closed_form_gradient_is_that_of_autograd(histogram, fused, monkeypatch):
    monkeypatch.setattr("torchmi.similarity.estimator.use_fused", lambda _: fused)
    call, start = Call("projective", {"measure": "mi", "histogram": histogram}), TILT + np.eye(3, k=2)
    objective = call.prepare(call.read(FIXED, MOVING))(LevelPlan(1.0, 4000, 24), start)
    layer = Projective(2, [48, 48], 40)
    slopes = start @ PoseIncrements.of(layer).generators
    found = objective.quadratic(start[None], slopes[None])
    loss = objective(Projective.from_matrix(start).requires_grad_(False) @ layer)
    (expected,) = torch.autograd.grad(loss, layer.weights)
    assert found.loss[0] == pytest.approx(loss.item(), abs=1e-4)
    np.testing.assert_allclose(found.gradient[0], expected, atol=2e-3 * float(expected.abs().max()))


def test_a_tilted_view_is_found(result):
    assert isinstance(result.transform, Projective) and result.status == "ok"
    assert np.abs(through(result.matrix, POINTS) - through(TILT, POINTS)).max() < 0.05
    assert np.abs(np.asarray(result.warped) + FIXED).max() < 0.05


def test_points_and_images_go_both_ways(result):
    moved = torchmi.apply_to_points(result, POINTS, points_in="fixed")
    np.testing.assert_allclose(moved, through(result.matrix, POINTS), atol=1e-9)
    np.testing.assert_allclose(torchmi.apply_to_points(result.matrix, moved, points_in="moving"), POINTS, atol=1e-8)
    back = np.asarray(torchmi.apply(result, FIXED, inverse=True))
    assert np.abs(back + MOVING)[40:110, 50:120].max() < 0.05
    with pytest.raises(InputError, match="homography"):
        torchmi.apply(result, MOVING, header_only=True)


@pytest.mark.parametrize(("name", "within"), [("folder", 1e-9), ("h.txt", 1e-9), ("h.nii.gz", 1e-3), ("h.tfm", 1e-3)])
def test_files_hold_it_or_its_field(result, tmp_path, name, within):
    grids = result.fixed.grid, result.moving.grid
    if name == "folder":
        result.save(tmp_path / name)
    else:
        torchmi.save_transform(result.transform, tmp_path / name, *grids)
    with torch.no_grad():
        found = torchmi.load_transform(tmp_path / name, *grids)(torch.from_numpy(POINTS))
    np.testing.assert_allclose(found, through(result.matrix, POINTS), atol=within)


@pytest.mark.parametrize("name", ["h.mat", "h.lta", "h.fsl"])
def test_a_format_that_cannot_hold_it_says_so(tmp_path, name):
    with pytest.raises(InputError, match="cannot hold a homography"):
        torchmi.save_transform(TILT, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["projective", "translation", "bspline"])
def test_it_serves_as_a_first_guess(kind, tmp_path):
    found = register(FIXED, MOVING, kind, initial=-2 * TILT @ (np.eye(3) + np.eye(3, k=2)), search="none")
    found.save(tmp_path, report=False)
    for each in (found, tmp_path):
        assert np.abs(torchmi.apply_to_points(each, POINTS, points_in="fixed") - through(TILT, POINTS)).max() < 0.4


def test_four_landmarks_give_one():
    found = register(
        FIXED, MOVING, "projective", landmarks=(POINTS[:4], through(TILT, POINTS[:4]) + 0.5), search="none"
    )
    assert np.abs(through(found.matrix, POINTS) - through(TILT, POINTS)).max() < 0.05


def test_a_users_own_homography_is_recognised():
    class Own(torchmi.Transform):
        def __init__(self):
            super().__init__(2)
            self.weights = torch.nn.Parameter(torch.eye(3, dtype=torch.float64).flatten()[:8])

        def forward(self, points):
            matrix = torch.cat([self.weights, self.weights.new_ones(1)]).view(3, 3)
            moved = points @ matrix[:, :2].T + matrix[:, 2]
            return moved[..., :2] / moved[..., 2:]

    found = register(FIXED, MOVING, Own())
    assert isinstance(found.transform, Own) and found.status == "ok"
    assert np.abs(through(found.matrix, POINTS) - through(TILT, POINTS)).max() < 0.05


def test_a_series_follows_a_tilting_camera(tmp_path):
    tilts = [np.array([[1, 0, 30], [0, 1, 30], [step, -step, 1]]) for step in (0, 1e-4, 2e-4)]
    series = torchmi.register_series(None, np.stack([seen(each) for each in tilts], -1), "projective")
    series.save(tmp_path)
    expected = np.stack([through(np.linalg.solve(each, tilts[0]), POINTS) for each in tilts])
    assert np.abs(torchmi.apply_to_points(tmp_path, POINTS, points_in="fixed") - expected).max() < 0.05
    assert np.ptp(np.asarray(series.warped)[10:80, 10:80], axis=-1).max() < 0.05


def test_the_command_and_a_batch_take_it(tmp_path):
    for name, voxels in (("a.tif", FIXED), ("b.tif", MOVING)):
        tifffile.imwrite(tmp_path / name, voxels.T.astype(np.float32))
    (tmp_path / "pairs.csv").write_text("name,fixed,moving\none,a.tif,b.tif\n")
    assert main(["batch", str(tmp_path / "pairs.csv"), "-o", str(tmp_path / "out"), "--transform", "projective"]) == 0
    found = torchmi.apply_to_points(tmp_path / "out/one", POINTS, points_in="fixed")
    assert np.abs(found - through(TILT, POINTS)).max() < 0.1


def test_volumes_are_refused():
    with pytest.raises(InputError, match="2-D"):
        register(*np.random.default_rng(0).random((2, 8, 8, 8)), "projective")
