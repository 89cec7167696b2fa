"""The kernels for degree 1 against `grid_sample`, and against the portable ones on knots, edges and NaN."""

import pytest
import torch
from torch.nn import functional

from torchmi import warp


def with_gradients(function, *inputs):
    leaves = [x.clone().requires_grad_() for x in inputs]
    result = function(*leaves)
    return result, *torch.autograd.grad(result, leaves, inputs[0])


def inputs(shape):
    generator = torch.Generator().manual_seed(0)
    size = shape[0], len(shape) - 2, *shape[2:]
    return torch.rand(shape, generator=generator), 5 * torch.randn(size, generator=generator)


@pytest.mark.parametrize("shape", [(5, 2, 17, 19), (1, 3, 3, 2, 50)])
@pytest.mark.parametrize(("ours", "theirs"), [("border", "border"), ("mirror", "reflection")])
def test_matches_grid_sample(shape, ours, theirs):
    def expected(moving, displacement):
        points = torch.stack(torch.meshgrid(*map(torch.arange, shape[2:]), indexing="ij"), -1)
        grid = 2 * (points + displacement.double().movedim(1, -1)) / (torch.tensor(shape[2:]) - 1) - 1
        return functional.grid_sample(moving.double(), grid.flip(-1), padding_mode=theirs, align_corners=True).float()

    found = with_gradients(lambda *pair: warp(*pair, 1, padding=ours), *inputs(shape))
    torch.testing.assert_close(found, with_gradients(expected, *inputs(shape)))


def test_threads_share_one_large_picture_without_changing_a_bit(set_threads, monkeypatch):
    moving, displacement = inputs((1, 2, 363, 365))
    results = []
    for threads, implementation in [(1, "fused"), (2, "fused"), (1, "portable")]:
        set_threads(threads)
        monkeypatch.setenv("TORCHMI_KERNELS", implementation)
        # Eighths of a voxel, which the portable kernel's positions hold exactly.
        results.append(with_gradients(lambda *pair: warp(*pair, 1), moving, displacement.mul(8).round() / 8))
    assert all(map(torch.equal, *results[:2]))
    torch.testing.assert_close(*results[1:])


@pytest.mark.parametrize("shape", [(4, 1, 2, 70), (1, 2, 3, 2, 7)])
@pytest.mark.parametrize("padding", [0.5, "border", "mirror"])
def test_knots_edges_and_nan_are_treated_as_in_the_portable_kernel(monkeypatch, shape, padding):
    moving, displacement = inputs(shape)
    displacement = displacement.round() / 2
    displacement.view(-1)[:3] = torch.tensor([torch.nan, torch.inf, -1e30])
    results = []
    for implementation in ("fused", "portable"):
        monkeypatch.setenv("TORCHMI_KERNELS", implementation)
        results.append(with_gradients(lambda *pair: warp(*pair, 1, padding=padding), moving, displacement))
    torch.testing.assert_close(*results, equal_nan=True)
