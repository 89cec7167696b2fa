"""Penalties, flows and warps of plain tensors whose voxels have a size."""

import numpy as np
import pytest
import torch
from scipy import linalg, ndimage
from torch.utils._python_dispatch import TorchDispatchMode

from torchmi import (
    Affine,
    FreeForm,
    Grid,
    Image,
    InputError,
    Rigid,
    SplineImage,
    bending_penalty,
    diffusion_penalty,
    integrate,
    warp,
)

GRID = Grid((9, 8), [[1.25, 0, 3], [0, 4, -2], [0, 0, 1]])


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_each_item_has_its_own_spacing():
    spacing, matrix, indices = np.array([[1, 1, 2], [0.5, 3, 1]]), noise(3, 3).numpy(), np.indices((5, 6, 4))
    world = spacing[..., None, None, None] * indices
    linear, square = (
        torch.from_numpy(vectors / spacing[..., None, None, None])
        for vectors in (np.einsum("ij,bj...->bi...", matrix, world), world**2 + world * np.roll(world, 1, 1))
    )
    for given in (spacing, spacing.tolist(), torch.from_numpy(spacing)):
        assert diffusion_penalty(linear, spacing=given).item() == pytest.approx(np.square(matrix).sum())
        assert bending_penalty(square, spacing=given).item() == pytest.approx(3 * (4 + 2))


@pytest.mark.parametrize("penalty", [diffusion_penalty, bending_penalty])
def test_the_penalties_have_all_derivatives(penalty):
    def function(field):
        return penalty(field, spacing=[(1, 2), (3, 0.5)])

    for field in (noise(2, 2, 4, 3).requires_grad_(), noise(2, 2, 2, 1).requires_grad_()):
        assert torch.autograd.gradcheck(function, field, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, field, fast_mode=True)
        torch.testing.assert_close(torch.func.grad(function)(field), torch.autograd.grad(function(field), field)[0])
    assert penalty(Rigid(2) @ FreeForm((7, 8), 4, dtype=torch.float64)).dtype == torch.float64


class TF32(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default) and args[0].dtype == torch.float32:
            args = [(each.contiguous().view(torch.int32) & ~8191).view(torch.float32) for each in args]
        return op(*args, **(kwargs or {}))


def test_tf32_rounds_no_field():
    bend = FreeForm(GRID, 6)
    bend.weights.data = 10 + noise(*bend.weights.shape).float()

    def values():
        penalties = bending_penalty(bend.displacement()[None], GRID), bending_penalty(bend)
        return *penalties, *torch.autograd.grad(sum(penalties), bend.weights)

    expected = values()
    torch.set_float32_matmul_precision("high")
    try:
        with TF32():
            torch.testing.assert_close(values(), expected, rtol=1e-4, atol=1e-5)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_linear_velocity_integrates_to_the_matrix_exponential():
    generator, points = np.array([[0.05, -0.2], [0.15, -0.1]]), np.indices((21, 21)) - 10.0
    velocity, expected = (np.tensordot(each, points, 1) for each in (generator, linalg.expm(generator) - np.eye(2)))
    found = integrate(torch.from_numpy(velocity)[None], 10)[0]
    np.testing.assert_allclose(found[:, 5:-5, 5:-5], expected[:, 5:-5, 5:-5], atol=1e-3)


def test_matrices_warp_between_grids_as_scipy_does_and_get_gradients():
    images, matrices, target = (
        noise(2, 1, 9, 8),
        torch.eye(3).double().repeat(2, 1, 1),
        Grid((5, 6), np.diag([2, 3, 1])),
    )
    matrices[:, :2] += 0.1 * noise(2, 2, 3)

    def function(matrices):
        return warp(images, matrices, grid=target, moving_grid=GRID, padding="mirror")

    for image, matrix, found in zip(images, matrices.numpy(), function(matrices), strict=True):
        indices = np.linalg.solve(GRID.affine, matrix @ target.affine)
        expected = ndimage.affine_transform(image[0], indices, output_shape=target.shape, mode="mirror")
        np.testing.assert_allclose(found[0], expected, atol=1e-9)
    assert torch.autograd.gradcheck(function, matrices.requires_grad_(), fast_mode=True)
    with pytest.warns(UserWarning, match="no gradient reaches the matrix"):
        Affine.from_matrix(matrices)


def test_millimetres_are_never_taken_for_indices_in_silence():
    images, zero, bend = noise(1, 1, 9, 8), torch.zeros(1, 2, 9, 8), FreeForm(GRID, 8)
    bend.weights.data[1] = 4
    torch.testing.assert_close(warp(images, zero, grid=GRID, moving_grid=GRID), images)
    torch.testing.assert_close(warp(images, bend, moving_grid=GRID)[..., :-1], images[..., 1:])
    for transform, grid in ((zero, GRID), (Rigid(2), GRID), (bend, None), (Rigid(2) @ bend, None)):
        with pytest.raises(InputError, match="moving_grid="):
            warp(images, transform, grid=grid)
    with pytest.warns(UserWarning, match="moving_grid="):
        warp(images[..., 1:], zero, grid=GRID)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_a_spline_and_a_flow_work_in_half_precision(half):
    image = noise(6, 7).float()
    torch.testing.assert_close(SplineImage(image).to(half)(torch.tensor([2.0, 3])), image[2, 3], atol=0.03, rtol=0)
    assert torch.equal(integrate(torch.ones(1, 2, 3, 3, dtype=half)), torch.ones(1, 2, 3, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: diffusion_penalty(x, (1.25, 4)), "one Grid.*spacing="),
        (lambda x: diffusion_penalty(x, GRID, spacing=2), "without a grid"),
        (lambda x: diffusion_penalty(x[..., 1:], GRID), "does not lie on"),
        (lambda x: bending_penalty(x, spacing=(1, 0)), "positive"),
        (lambda x: bending_penalty(x, spacing=np.ones((3, 2))), r"\(2, 2\); not of shape \(3, 2\)"),
        (lambda x: integrate(x, -1), "steps"),
        (lambda x: warp(x, x, grid=(9, 8)), "grid must be one Grid"),
        (lambda x: warp(x[..., 1:], x, moving_grid=GRID), "moving_grid has shape"),
        (lambda x: warp(Image(x[0, 0]), x[:1], moving_grid=GRID), "has its own"),
        (lambda x: warp(x, torch.ones(2, 3, 3)), "last row"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.zeros(2, 2, 9, 8))
