"""Large motion is found, and none is made up."""

import itertools

import numpy as np
import pytest
import torch

from tests.registration.test_deformable_knowledge import bent, sent, texture
from torchmi import folded_share, register
from torchmi.kernels.shift_search import shift_costs
from torchmi.registration.deformable.search import smoothest

SHAPE = (96, 96)
POINTS = np.moveaxis(np.indices(SHAPE), 0, -1).astype(float)


@pytest.mark.parametrize("kernels", ["fused", "portable"])
@pytest.mark.parametrize(
    ("channels", "shape", "cell", "shifts"),
    [(12, (6, 4, 6), (3, 2, 3), (3, 2, 4)), (4, (8, 6), (4, 3), (5, 1)), (1, (4, 4), (2, 2), (3, 3))],
)
def test_shift_costs_equal_the_plain_sums(monkeypatch, kernels, channels, shape, cell, shifts):
    monkeypatch.setenv("TORCHMI_KERNELS", kernels)
    rng, steps = np.random.default_rng(0), 60 // channels
    fixed, moving = (
        rng.integers(0, steps + 1, (channels, *size)) / steps for size in (shape, np.add(shape, shifts) - 1)
    )
    counted = rng.random(shape) < 0.8
    expected = np.zeros((*np.floor_divide(shape, cell), *shifts))
    for voxel, shift in itertools.product(np.argwhere(counted), np.ndindex(shifts)):
        expected[*voxel // cell, *shift] += np.abs(fixed[:, *voxel] - moving[:, *voxel + shift]).mean()
    found = shift_costs(torch.tensor(fixed).float(), torch.tensor(moving).float(), torch.tensor(counted), cell)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_shifts_of_a_row_of_cells_are_the_best_of_all(seed):
    costs = torch.rand(1, 4, 2, 3, generator=torch.Generator().manual_seed(seed))

    def total(choice):
        steps = np.diff(np.unravel_index(choice, (2, 3)))
        return float(costs.reshape(4, 6)[range(4), choice].sum()) + 0.1 * np.square(steps).sum()

    best = min(map(list, itertools.product(range(6), repeat=4)), key=total)
    assert smoothest(costs, 0.1).flatten().tolist() == best


@pytest.mark.parametrize("options", [{"transform": "bspline"}, {"transform": "velocity", "along": 1}])
def test_motion_far_beyond_the_grain_is_found(options):
    shift = 20 * np.cos(POINTS[..., 0] * np.pi / 96)
    result = register(bent(texture(SHAPE), 0 * shift, shift), -texture(SHAPE), linear="none", **options)
    errors = np.abs(sent(result, POINTS) - POINTS - np.stack([0 * shift, shift], -1))[4:-4, 20:-20]
    assert errors.mean() < 0.3 and folded_share(result.transform) == 0
    assert any(level["searched"] for level in result.plan["levels"])


def noisy(image, seed):
    return image + np.random.default_rng(seed).normal(0, 0.3 * image.std(), image.shape)


def test_a_linear_truth_is_not_bent():
    fixed, moving = (
        noisy(bent(texture(SHAPE), 0.02 * POINTS[..., 1], np.full(SHAPE, 1.5)), 1),
        noisy(-texture(SHAPE), 2),
    )
    truth = POINTS + np.stack([0.02 * POINTS[..., 1], np.full(SHAPE, 1.5)], -1)
    linear, deformable = (register(fixed, moving, kind, search="none") for kind in ("affine", "bspline"))
    errors = [np.linalg.norm(sent(each, POINTS) - truth, axis=-1).mean() for each in (linear, deformable)]
    assert errors[1] < 1.05 * errors[0] and deformable.status == "ok"


def test_a_small_part_that_moves_is_followed_and_the_rest_is_left():
    shift = 2.5 * np.exp(-np.square(POINTS - 24).sum(-1) / 2 / 7**2)
    fixed, moving = noisy(bent(texture(SHAPE), shift, 0 * shift), 1), noisy(texture(SHAPE), 2)
    result = register(fixed, moving, "bspline", linear="none")
    moves = sent(result, POINTS) - POINTS
    assert moves[24, 24, 0] > 1.5 and np.abs(moves[75:, 75:]).max() < 0.01 and result.status == "ok"


@pytest.mark.parametrize("order", [1, -1])
def test_what_one_image_lacks_is_not_made_from_the_rest(order):
    whole = (texture(SHAPE) + 0.6) * (np.linalg.norm(POINTS - 48, axis=-1) < 42)
    result = register(*(whole, whole * (POINTS[..., 0] < 52))[::order], "bspline", linear="none")
    assert np.abs(sent(result, POINTS) - POINTS)[10:52, 20:-20].max() < 1
