"""A user's transform, measure, similarity, penalty and optimizer inside `register`."""

import json
import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

import torchmi
from torchmi import Image, InputError, register
from torchmi.transforms.rotation import rotation_matrix


class Stretched(torchmi.Transform):
    """A rotation after one scale per axis, about the origin, in radians and float32: no group, and badly scaled."""

    batch = None

    def __init__(self, ndim, weights=None):
        super().__init__(ndim)
        self.weights = nn.Parameter(torch.zeros(5 if ndim == 2 else 9) if weights is None else torch.tensor(weights))

    def forward(self, points):
        shift, scales, angles = self.weights.tensor_split([self.ndim, 2 * self.ndim])
        return (points * scales.exp()) @ rotation_matrix(angles).T + shift


class Lens(torchmi.Transform):
    """A shift and a radial distortion about the middle of a 96-pixel picture."""

    batch = None

    def __init__(self, weights=(0.0, 0.0, 0.0)):
        super().__init__(2)
        self.weights = nn.Parameter(torch.tensor(weights, dtype=torch.float64))

    def forward(self, points):
        arms = points - 47.5
        return points + self.weights[:2] + self.weights[2] * arms * arms.square().sum(-1, keepdim=True)


TRUTHS = {2: [3.0, -2.0, 0.04, -0.03, 0.06], 3: [1.0, -1.5, 0.5, 0.04, -0.03, 0.02, 0.03, -0.04, 0.05]}
SHIFT = torchmi.Translation.from_matrix([[1, 0, 2.3], [0, 1, -1.6], [0, 0, 1]])


def pair(truth, remap=lambda x: np.cos(5 * x), seed=0):
    shape = (96, 96) if truth.ndim == 2 else (32, 36, 30)
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 6 / truth.ndim)
    texture = (texture - texture.min()) / np.ptp(texture)
    with torch.no_grad():
        moved = truth(torch.from_numpy(np.moveaxis(np.indices(shape), 0, -1)).to(truth.weights.dtype)).numpy()
    fixed = ndimage.map_coordinates(texture, np.moveaxis(moved, -1, 0), mode="mirror")
    return fixed.astype("f4"), remap(texture).astype("f4")


def error(result, truth):
    points = result.fixed.grid.points()[(slice(6, -6, 3),) * truth.ndim]
    found = torchmi.apply_to_points(result, points, points_in="fixed")
    return np.linalg.norm(found - truth(points).detach().numpy(), axis=-1).mean()


def chi_squared(counts):
    joint = counts / counts.sum((-2, -1), keepdim=True)
    return -(joint.square() / (joint.sum(-1, keepdim=True) * joint.sum(-2, keepdim=True) + 1e-9)).sum((-2, -1))


def squares(warped, fixed, mask):
    return ((warped - fixed).square() * mask).sum() / mask.sum()


def adamw(parameters):
    return torch.optim.AdamW(parameters, lr=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_family_that_is_no_group_stays_in_its_family(ndim, tmp_path):
    truth, mine = Stretched(ndim, TRUTHS[ndim]), Stretched(ndim)
    result = register(*pair(truth), mine)
    assert type(result.transform) is Stretched and not mine.weights.any()
    assert result.status == "ok" and error(result, truth) < 0.03
    columns = result.matrix[:-1, :-1].T @ result.matrix[:-1, :-1]
    np.testing.assert_allclose(columns, np.diag(np.exp(2 * np.array(TRUTHS[ndim][ndim : 2 * ndim]))), atol=3e-3)
    np.testing.assert_allclose(columns, np.diag(np.diag(columns)), atol=1e-5)
    result.save(tmp_path, report=False)
    np.testing.assert_allclose(torchmi.load_transform(tmp_path).matrix.detach(), result.matrix, atol=1e-9)
    assert json.loads((tmp_path / "result.json").read_text())["settings"]["transform"] == "own Stretched"
    back = torchmi.apply_to_points(result, truth(torch.full((1, ndim), 15.0)).detach(), points_in="moving")
    np.testing.assert_allclose(back, 15, atol=0.05)


@pytest.mark.slow
def test_a_transform_that_is_no_matrix_is_saved_as_a_field(tmp_path):
    truth = Lens((2.0, -1.0, 2e-5))
    result = register(*pair(truth), Lens())
    assert error(result, truth) < 0.03 and result.status == "ok"
    result.save(tmp_path)
    points = np.array([[10.0, 80.0], [70.0, 20.0]])
    stored = torchmi.apply_to_points(tmp_path, points, points_in="fixed")
    np.testing.assert_allclose(stored, truth(torch.from_numpy(points)).detach(), atol=0.1)
    assert (tmp_path / "report.png").exists()
    torch.testing.assert_close(pickle.loads(pickle.dumps(result.transform)).weights, result.transform.weights)


@pytest.mark.slow
def test_a_layer_of_many_weights_starts_behind_a_first_guess():
    truth = Lens((9.0, -7.0, 2e-5))
    guess = np.array([[1, 0, 9], [0, 1, -7], [0, 0, 1.0]])
    result = register(*pair(truth), torchmi.FreeForm((96, 96), 16), initial=guess, penalty=torchmi.bending_penalty)
    assert [type(step) for step in result.transform.steps] == [torchmi.FreeForm, torchmi.Affine]
    assert (
        error(result, truth)
        < 0.25
        < 0.7
        < error(torchmi.Result(result.transform.steps[1], result.fixed, result.moving), truth)
    )


def test_the_search_serves_an_own_transform():
    truth = Stretched(2, [25.0, -22.0, 0.0, 0.0, 0.5])
    assert error(register(*pair(truth), Stretched(2)), truth) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"measure": chi_squared},
        {"similarity": squares},
        {"optimizer": adamw},
        {"optimizer": torchmi.LevenbergMarquardt},
        {"similarity": squares, "optimizer": lambda weights: torch.optim.LBFGS(weights, line_search_fn="strong_wolfe")},
        {"measure": chi_squared, "optimizer": adamw, "penalty": lambda layer: 1e-6 * layer.weights.square().sum()},
    ],
)
@pytest.mark.parametrize("transform", ["rigid", Stretched(2)])
def test_parts_go_in_alone_and_together(parts, transform):
    result = register(*pair(SHIFT, lambda x: x), transform, search="none", **parts)
    assert error(result, SHIFT) < 0.05 and result.status == "ok"


@pytest.mark.slow
def test_all_parts_at_once_on_masked_volumes():
    truth = Stretched(3, TRUTHS[3])
    fixed, moving = pair(truth, lambda x: x)
    mask = np.ones(fixed.shape, bool)
    mask[10:20, 10:20], fixed[11:19, 11:19] = False, 1
    parts = {"similarity": squares, "penalty": lambda layer: 1e-7 * layer.weights.square().sum(), "optimizer": adamw}
    assert error(register(fixed, moving, Stretched(3), fixed_mask=mask, **parts), truth) < 0.05


def test_a_similarity_gets_each_level_in_the_images_own_terms_and_decides_the_answer():
    fixed, moving = (1000 * each[:, :80] - 50 for each in pair(SHIFT, lambda x: x))
    seen = {}

    def one_row_further(warped, target, mask):
        assert warped.shape == target.shape == mask.shape and mask.dtype == torch.bool
        seen[tuple(target.shape)] = target
        return squares(warped[:, :, 1:], target[:, :, :-1], mask[:, :, 1:] & mask[:, :, :-1])

    flipped = np.diag([-1.0, 1, 1])
    result = register(Image(fixed, flipped), Image(moving, flipped), "translation", similarity=one_row_further)
    np.testing.assert_allclose(result.matrix[:2, 2], [-1.3, -1.6], atol=0.03)
    assert len(seen) > 1 and np.median(np.abs(seen[1, 1, 96, 80][0, 0].numpy() - fixed)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("parts", [{"measure": chi_squared}, {"similarity": squares, "optimizer": adamw}])
def test_the_deformable_stage_takes_own_parts_too(parts):
    truth = Lens((1.0, -1.0, 3e-5))
    images = pair(truth, lambda x: x)
    bent, linear = (error(register(*images, kind, **parts), truth) for kind in ("bspline", "affine"))
    stiff = register(*images, "bspline", penalty=lambda field: 1e3 * field.weights.square().mean(), **parts)
    assert bent < 0.6 * linear and error(stiff, truth) > 0.8 * linear


def test_a_penalty_moves_the_optimum():
    fixed, moving = pair(SHIFT)
    result = register(fixed, moving, "translation", penalty=lambda layer: 1e4 * (layer.weights[0] - 2).square())
    assert isinstance(result.transform, torchmi.Translation)
    np.testing.assert_allclose(result.matrix[:2, 2], [2, -1.6], atol=0.05)
    assert result.matrix[0, 2] == pytest.approx(2, abs=1e-3)


class Broken(Lens):
    def __init__(self, spoil):
        super().__init__()
        self.spoil = spoil

    def forward(self, points):
        return self.spoil(super().forward(points))


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda value: value * torch.nan, "NaN"),
        (lambda value: torch.stack([value, value], -1), "shape"),
        (lambda value: value.detach(), "not differentiable"),
        (lambda value: 0.5, "must return a tensor"),
        (lambda value: value + (value - value).sqrt(), "gradient that is NaN"),
    ],
)
@pytest.mark.parametrize("role", ["transform", "measure", "similarity", "penalty"])
def test_a_broken_part_is_named(role, spoil, complaint):
    sound = {"measure": chi_squared, "similarity": squares, "penalty": lambda layer: layer.weights.square().sum()}
    part = Broken(spoil) if role == "transform" else lambda *given: spoil(sound[role](*given))
    with pytest.raises(InputError, match=f"the {role} .*{complaint}"):
        register(*pair(SHIFT), search="none", **{role: part})


@pytest.mark.parametrize(
    ("parts", "complaint"),
    [
        ({"optimizer": lambda parameters: None}, "the optimizer .* must return a torch.optim.Optimizer"),
        ({"optimizer": lambda _: adamw([nn.Parameter(torch.ones(1))])}, "the parameters that it is given"),
        ({"optimizer": adamw([nn.Parameter(torch.ones(1))])}, "lambda parameters"),
        ({"measure": "nmi", "similarity": squares}, "choose one"),
        ({"transform": Stretched(3)}, "must be 2-D"),
        ({"transform": torchmi.Rigid(2, batch=2)}, "batch of 2"),
    ],
)
def test_a_misplaced_part_is_refused(parts, complaint):
    with pytest.raises(InputError, match=complaint):
        register(*pair(SHIFT), search="none", **parts)


def test_contrasts_count_together():
    rows, columns = (ndimage.gaussian_filter1d(np.random.default_rng(seed).random(120), 3) for seed in (0, 1))
    stripes = [np.tile(rows[:, None], 120), np.tile(columns, (120, 1))]
    moving = [np.cos(20 * ndimage.shift(each, (2.3, -1.6), mode="mirror")) for each in stripes]
    # Each contrast shows one of the two shifts, and the second moving one lies on a grid of its own.
    moving[1] = Image(moving[1][5:, 3:], [[1, 0, 5], [0, 1, 3], [0, 0, 1]])
    result = register(stripes, moving, "translation")
    np.testing.assert_allclose(result.matrix[:2, 2], [2.3, -1.6], atol=0.05)
    assert result.status == "ok"
    with pytest.raises(InputError, match="2 are fixed and 3 moving"):
        register(stripes, [*moving, moving[0]])


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["affine", "bspline", "own"])
def test_the_unit_of_length_does_not_matter(transform):
    truth = Stretched(2, TRUTHS[2])
    fixed, moving = pair(truth)
    points, found = np.random.default_rng(0).uniform(10, 85, (50, 2)), []
    for voxel in (1e-3, 1.0, 1e3):
        images = (Image(each, np.diag([voxel, voxel, 1])) for each in (fixed, moving))
        result = register(*images, Stretched(2).double() if transform == "own" else transform)
        found.append(torchmi.apply_to_points(result, points * voxel, points_in="fixed") / voxel)
        assert result.status == "ok"
    assert np.abs(found[1] - truth(torch.tensor(points).float()).detach().numpy()).mean() < 0.2
    np.testing.assert_allclose(found, [found[1]] * 3, atol=0.02)


def test_images_that_ask_for_a_gradient_are_pointed_to_the_layer():
    fixed, moving = map(torch.from_numpy, pair(SHIFT))
    with pytest.warns(UserWarning, match="RegistrationLayer"):
        register(fixed, moving.requires_grad_(), "translation")


def test_an_own_transform_in_float32_serves_as_a_first_guess():
    truth = Stretched(2, TRUTHS[2])
    result = register(*pair(truth), "affine", initial=Stretched(2, [2.5, -1.5, 0.04, -0.03, 0.06]), search="none")
    assert error(result, truth) < 0.1


def test_a_fitted_transform_takes_other_weights():
    truth = Stretched(2, TRUTHS[2])
    images = pair(truth)
    fitted = register(*images, truth, search="none", levels=1).transform
    assert np.argmin(torchmi.Criterion(*images, fitted).trace(0, [-1, 0, 1])) == 1
    points = torch.tensor([[3.0, 4.0]], dtype=torch.float64)
    torch.testing.assert_close(fitted.using(truth.weights * 1)(points), truth(points.float()))


@pytest.mark.parametrize("measure", ["nmi", chi_squared])
def test_no_caller_drops_a_measure_that_comes_with_a_similarity(measure):
    with pytest.raises(InputError, match="choose one"):
        torchmi.Criterion(*pair(SHIFT), torchmi.Rigid(2), measure=measure, similarity=squares)
    with pytest.raises(InputError, match="choose one"):
        torchmi.RegistrationLayer(measure=measure, similarity=squares)
