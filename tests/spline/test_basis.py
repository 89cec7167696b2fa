import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from torchmi.spline.basis import bspline


@pytest.mark.parametrize(("degree", "order"), [(n, k) for n in range(8) for k in range(min(n, 2) + 1)])
def test_matches_scipy(degree, order):
    x = np.linspace(-5, 5, 200)
    reference = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    expected = np.nan_to_num(reference(x, order))
    np.testing.assert_allclose(bspline(torch.from_numpy(x), degree, order), expected, atol=1e-13)


@given(st.integers(-64, 64), st.integers(0, 7))
def test_partition_of_unity(sixty_fourths, degree):
    x = sixty_fourths / 64 - torch.arange(-6.0, 7, dtype=torch.float64)
    assert bspline(x, degree).sum().item() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("degree", range(1, 6))
def test_the_derivative_is_a_difference_of_the_degree_below(degree):
    x = torch.linspace(-4, 4, 100, dtype=torch.float64, requires_grad=True)
    expected = bspline(x + 0.5, degree - 1) - bspline(x - 0.5, degree - 1)
    torch.testing.assert_close(bspline(x, degree, 1), expected)
    torch.testing.assert_close(torch.autograd.grad(bspline(x, degree).sum(), x)[0], expected)


def test_infinity_is_outside_the_support_and_nan_stays():
    values = bspline(torch.tensor([-torch.inf, torch.inf, torch.nan]), 3)
    torch.testing.assert_close(values, torch.tensor([0, 0, torch.nan]), equal_nan=True)
