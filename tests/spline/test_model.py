import numpy as np
import pytest
import torch
from scipy import ndimage

from torchmi import Grid, Image, InputError, SplineImage

OBLIQUE = np.array([[0, 1.2, 0.3, 200], [-2, 0, 0.1, -40], [0.2, 0.1, 3, 7], [0, 0, 0, 1]])


def scene(shape, spread=3):
    """An oblique image, and voxel indices in and around it."""
    rng, kept = np.random.default_rng(0), [*range(len(shape)), 3]
    affine = OBLIQUE[np.ix_(kept, kept)] if len(shape) > 1 else np.diag([2.0, 1.0])
    return Image(rng.random(shape), affine), (rng.random((5, 40, len(shape))) - 0.4) * shape * spread


@pytest.mark.parametrize(
    ("shape", "degree"), [*(((9, 11), n) for n in range(6)), ((7, 6, 8), 3), ((5, 1, 2), 3), ((9,), 3)]
)
def test_values_match_scipy(implementation, shape, degree):
    image, indices = scene(shape)
    expected = ndimage.map_coordinates(image.data, np.moveaxis(indices, -1, 0), order=degree, mode="mirror")
    np.testing.assert_allclose(SplineImage(image, degree)(image.grid.to_world(indices)), expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(9, 11), (7, 6, 8)])
def test_the_gradient_is_per_world_millimetre(implementation, shape):
    image, indices = scene(shape)
    spline, points = SplineImage(image), torch.from_numpy(image.grid.to_world(indices))
    steps = 1e-5 * torch.eye(len(shape), dtype=torch.float64)
    expected = torch.stack([(spline(points + step) - spline(points - step)) / 2e-5 for step in steps], -1)
    torch.testing.assert_close(spline.gradient(points), expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("method", ["forward", "gradient"])
def test_differentiable_in_voxels_and_points(implementation, method):
    image, indices = scene((4, 5))
    inputs = (
        image.data.requires_grad_(),
        torch.tensor(image.grid.to_world(indices[0, :4]), requires_grad=True),
    )

    def evaluate(voxels, points):
        return getattr(SplineImage(Image(voxels, image.grid)), method)(points)

    assert torch.autograd.gradcheck(evaluate, inputs)
    assert torch.autograd.gradgradcheck(evaluate, inputs, fast_mode=True)


def test_voxels_that_are_parameters_can_be_fitted():
    image, _ = scene((4, 5))
    spline = SplineImage(Image(torch.nn.Parameter(torch.zeros(4, 5, dtype=torch.float64)), image.grid))
    optimizer = torch.optim.SGD(spline.parameters(), 0.25)
    for _ in range(20):
        optimizer.zero_grad()
        (spline(image.grid.points(torch.float64)) - image.data).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(next(spline.parameters()).detach(), image.data, atol=1e-5, rtol=0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_voxel_does_not_spread(implementation, bad):
    image, _ = scene((9, 11))
    image.data[4, 4] = bad
    points, known = image.grid.points(torch.float64), image.data.isfinite()
    torch.testing.assert_close(SplineImage(image)(points)[known], image.data[known])
    image.data[known] = 1000
    between = (points[1:, 1:] + points[:-1, :-1]) / 2
    torch.testing.assert_close(SplineImage(image)(between), torch.full((8, 10), 1000.0, dtype=torch.float64))


def test_integers_become_float32_and_the_module_can_be_cast():
    spline = SplineImage(np.arange(12, dtype=np.uint16).reshape(3, 4))
    assert spline.coefficients.dtype == torch.float32
    assert spline.double()([1, 2]).item() == pytest.approx(6, abs=1e-5)
    assert spline(torch.zeros(0, 2)).shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SplineImage(np.zeros((3, 3)), 6), "not 6"),
        (lambda: SplineImage(Image(np.zeros((3, 3, 2)), np.eye(3))), r"\(3, 3, 2\)"),
        (lambda: SplineImage(np.zeros((3, 3)))(torch.zeros(4, 3)), r"\(4, 3\)"),
        (lambda: SplineImage.from_coefficients(torch.zeros(2, 2), Grid((3, 3), np.eye(3))), r"\(2, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
