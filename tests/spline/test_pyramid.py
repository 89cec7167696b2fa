import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from torchmi import Image, InputError, SplineImage, pyramid
from torchmi.spline.pyramid import reduce


def dense_projection(fine, coarse, degree):
    """The (coarse, fine) matrix of a least-squares fit, with a quadrature that is exact between all knots."""
    knots = np.union1d(np.linspace(0, 1, 2 * fine - 1), np.linspace(0, 1, 2 * coarse - 1))
    nodes, shares = np.polynomial.legendre.leggauss(6)
    x = (knots[:-1, None] + np.diff(knots)[:, None] * (nodes + 1) / 2).ravel()
    roots = np.sqrt(np.diff(knots)[:, None] * shares).reshape(-1, 1)

    def basis(count):
        options = {"order": degree, "mode": "mirror", "prefilter": False}
        return np.transpose([ndimage.map_coordinates(c, [x * (count - 1)], **options) for c in np.eye(count)])

    return np.linalg.lstsq(roots * basis(coarse), roots * basis(fine))[0]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.integers(14, 45), st.integers(14, 45), st.integers(0, 5), st.floats(1.6, 6))
def test_reduce_is_the_least_squares_fit(implementation, rows, columns, degree, spacing):
    fine = SplineImage(np.random.default_rng(0).random((rows, columns)), degree)
    coarse = reduce(fine, spacing)
    assert coarse.grid.shape[0] < rows and coarse.grid.shape[1] < columns
    left, right = (dense_projection(*pair, degree) for pair in zip((rows, columns), coarse.grid.shape, strict=True))
    np.testing.assert_allclose(coarse.coefficients, left @ fine.coefficients.numpy() @ right.T, atol=1e-9)


def test_a_flipped_volume_gives_the_flipped_levels_on_the_same_corners(implementation):
    image = Image(np.random.default_rng(0).random((32, 21, 18)), np.diag([1.0, -1.0, 1.0, 1.0]))
    for level, flipped in zip(pyramid(image, 3), pyramid(image.data.flip(0, 2), 3), strict=True):
        torch.testing.assert_close(level.coefficients.flip(0, 2), flipped.coefficients)
        np.testing.assert_allclose(level.grid.corners, image.grid.corners, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "spacing", "expected"),
    [
        ((65, 65, 25), (1, 1, 4), [(33, 33, 25), (17, 17, 25), (9, 9, 13)]),
        ((65, 65, 5), (1, 1, 1), [(33, 33, 5), (17, 17, 5), (9, 9, 5)]),
        ((65, 1, 17), (2, 0.1, 2), [(33, 1, 9), (17, 1, 9), (9, 1, 9)]),
    ],
)
def test_thick_and_thin_axes_wait(shape, spacing, expected):
    levels = pyramid(Image(np.ones(shape), np.diag([*spacing, 1.0])), 4)
    assert [level.grid.shape for level in levels[1:]] == expected
    np.testing.assert_allclose(levels[-1].coefficients, 1)


def test_any_thread_count_gives_the_same_bits(set_threads):
    voxels = np.random.default_rng(0).random((70, 80, 60), np.float32)
    results = []
    for threads in (1, 2):
        set_threads(threads)
        results.append(pyramid(voxels, 3)[-1].coefficients)
    assert torch.equal(*results)


def test_differentiable_in_the_voxels():
    voxels = torch.tensor(np.random.default_rng(0).random((15, 3)), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: pyramid(x, 2)[1].coefficients, voxels, fast_mode=True)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="not 0"):
        pyramid(np.ones((9, 9)), 0)
    with pytest.raises(InputError, match="not -1"):
        reduce(SplineImage(np.ones((9, 9))), -1)
