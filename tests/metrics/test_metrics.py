"""The scores against closed forms, SciPy, and the libraries that others score with."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchmi import InputError, Translation, metrics


def box(start, stop, label=1, shape=(20, 20, 20)):
    voxels = torch.zeros(1, 1, *shape, dtype=torch.uint8)
    voxels[(0, 0, *map(slice, start, stop))] = label
    return voxels


def blobs(seed, shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3)
    return torch.from_numpy(np.digitize(noise, np.quantile(noise, [0.5, 0.8])))[None, None]


def test_dice_and_hd95_of_shifted_boxes():
    first, second = box((2, 2, 2), (10, 10, 10), 7), box((2, 2, 5), (10, 10, 13), 7)
    lone = box((15, 15, 15), (17, 17, 17), 200)
    a, b = torch.cat([first, first + lone]), torch.cat([second, first])
    torch.testing.assert_close(metrics.dice(a, b), torch.tensor([[5 / 8, np.nan], [1, 0]]), equal_nan=True)
    found = metrics.hd95(a, b.float(), spacing=[(1, 1, 2.5), (1, 1, 1)])
    torch.testing.assert_close(found, torch.tensor([[7.5, np.nan], [0, np.inf]]), equal_nan=True)
    assert metrics.hd95(a, b, labels=[7]).tolist() == [[3], [0]]


def test_hd95_overlooks_a_speck():
    cube = box((2, 2, 2), (10, 10, 10))
    assert metrics.hd95(cube, cube + box((18, 18, 18), (19, 19, 19))) == 0


@pytest.mark.parametrize("shape", [(40, 50), (20, 24, 18)])
def test_dice_agrees_with_monai(shape):
    theirs = pytest.importorskip("monai.metrics", reason="needs MONAI, of the bench extra")
    a, b = blobs(0, shape), blobs(1, shape)
    hot = (torch.cat([each == label for label in range(3)], 1) for each in (a, b))
    torch.testing.assert_close(metrics.dice(a, b), theirs.compute_dice(*hot, include_background=False))


@pytest.mark.parametrize("shape", [(40, 50), (20, 24, 18)])
def test_hd95_agrees_with_the_library_that_learn2reg_uses(shape):
    theirs = pytest.importorskip("surface_distance", reason="needs the package surface-distance")
    a, b, spacing = blobs(0, shape), blobs(1, shape), (0.7, 1.3, 2.9)[: len(shape)]
    found = [theirs.compute_surface_distances(*((x[0, 0] == n).numpy() for x in (a, b)), spacing) for n in (1, 2)]
    expected = [theirs.compute_robust_hausdorff(each, 95) for each in found]
    np.testing.assert_allclose(metrics.hd95(a, b, spacing)[0], expected, rtol=0.01)


def test_sdlogj_of_a_quadratic_field():
    x, field = torch.arange(12.0), torch.zeros(1, 3, 12, 7, 6)
    field[0, 0] = -0.1 * x[:, None, None] ** 2
    logs = np.log(3 + 1 - 0.2 * x.numpy())
    assert metrics.sdlogj(field).item() == pytest.approx(logs[2:-2].std(), rel=1e-5)
    mask = (x < 6)[:, None, None].expand(1, 1, 12, 7, 6)
    assert metrics.sdlogj(field, mask=mask).item() == pytest.approx(logs[2:6].std(), rel=1e-5)


def test_tre_interpolates_as_scipy_does_and_skips_padding():
    random = np.random.default_rng(0)
    field, (fixed, moving) = random.normal(size=(3, 7, 8, 9)), random.uniform(0, 6, (2, 5, 3))
    moved = fixed + np.stack([ndimage.map_coordinates(part, fixed.T) for part in field], 1)
    expected = np.linalg.norm((moved - moving) * [1, 2, 3], axis=1)
    fixed[4] = expected[4] = np.nan
    errors = metrics.tre(fixed, moving, leaf := torch.tensor(field[None], requires_grad=True), spacing=(1, 2, 3))
    np.testing.assert_allclose(errors[0].detach(), expected)
    assert torch.autograd.grad(errors.nansum(), leaf)[0].isfinite().all()
    assert metrics.tre([[0, 0]], [[4, 6]], Translation(2).using(torch.tensor([1.0, 2]))) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: metrics.dice(x, x[..., 1:]), "one shape"),
        (lambda x: metrics.dice(x + 0.5, x), "whole numbers"),
        (lambda x: metrics.hd95(x, x, (1, 1)), "spacing"),
        (lambda x: metrics.sdlogj(x), "displacement is"),
        (lambda x: metrics.tre([[1, 1]], [[1, 1]], x.expand(1, 3, -1, -1, -1)), r"\(B, N, 3\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.ones(1, 1, 4, 4, 4))
