import math

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from torchmi import InputError, joint_histogram
from torchmi.kernels.parzen.op import parzen_histogram

pytestmark = pytest.mark.usefixtures("implementation")
with_fixture = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def noise(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def windows(values, bins, degree, order=0):
    """SciPy's B-spline, or its derivative in the values, between each value in [0, 1] and each bin."""
    spline = BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2, extrapolate=False)
    positions = (degree - 1) / 2 + values.detach().numpy() * (bins - degree)
    return np.nan_to_num(spline(positions[..., None] - np.arange(bins), order)) * (bins - degree) ** order


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_histogram_and_gradients_match_scipy(degree):
    images = noise(3, 2, 2, 601)
    images[:2, ..., 100:300] = 0.3 + 0.001 * images[:2, ..., 100:300]  # a flat stretch
    input, target, weights = inputs = [image.requires_grad_() for image in images]
    table = noise(2, 2, 9, 12, seed=1)
    histogram = joint_histogram(*inputs, bins=(9, 12), degree=degree, intensity_range=(0, 1))
    gradients = torch.autograd.grad(histogram, inputs, table)

    down, across, w = windows(input, 9, degree), windows(target, 12, degree), weights.detach().numpy()
    np.testing.assert_allclose(histogram.detach(), np.einsum("bcn,bcni,bcnj->bcij", w, down, across), atol=1e-11)
    factors = [
        (w, windows(input, 9, degree, 1), across),
        (w, down, windows(target, 12, degree, 1)),
        (1, down, across),
    ]
    for gradient, (factor, *pair) in zip(gradients, factors, strict=True):
        np.testing.assert_allclose(gradient, factor * np.einsum("bcni,bcnj,bcij->bcn", *pair, table), atol=1e-11)


def test_degree_0_is_the_ordinary_histogram():
    input, target = noise(2, 1, 1, 500)
    expected = np.histogram2d(input.flatten(), target.flatten(), (5, 7))[0]
    np.testing.assert_array_equal(joint_histogram(input, target, bins=(5, 7), degree=0)[0, 0], expected)
    with pytest.raises(InputError, match="degree 0 has no gradient"):
        joint_histogram(input.requires_grad_(), target, degree=0)


@with_fixture
@given(st.sampled_from([1, 2, 3, 5]), st.integers(6, 40), st.integers(1, 700), st.integers(0, 99))
def test_windows_are_a_partition_of_unity(degree, bins, length, seed):
    input, target, weights = noise(3, 1, 2, length, seed=seed)
    histogram = joint_histogram(
        3 * input - 1, target, weights, bins=bins, degree=degree, intensity_range=((0, 1), None)
    )
    assert histogram.min() >= 0
    torch.testing.assert_close(histogram.sum((2, 3)), weights.sum(2))


@with_fixture
@given(st.integers(0, 99))
def test_the_fixed_marginal_does_not_depend_on_the_moving_image(seed):
    """Equation 10 of Thévenaz and Unser."""
    input, target = noise(2, 1, 1, 300, seed=seed)
    marginal = joint_histogram(input, target, bins=11, intensity_range=(0, 1)).sum(2)
    np.testing.assert_allclose(marginal, windows(target, 11, 3).sum(2), atol=1e-11)


@with_fixture
@given(st.floats(1, 14))
def test_the_cubic_window_reproduces_moments(x):
    """Equations 17 to 19 of Thévenaz and Unser."""
    image = torch.full((1, 1, 1), x, dtype=torch.float64)
    window = joint_histogram(image, image, bins=16, intensity_range=(1, 14))[0, 0].sum(1)
    moments = [(window * torch.arange(16) ** power).sum().item() for power in (1, 2, 3)]
    assert moments == pytest.approx([x, x**2 + 1 / 3, x**3 + x], rel=1e-11)


def test_values_outside_a_given_range_count_at_its_ends_without_gradient():
    input = torch.tensor([[[-math.inf, -1e30, 0.1, 0.4, 0.7, 0.9, math.inf]]], requires_grad=True)
    target = noise(1, 1, 7).float()
    histogram = joint_histogram(input, target, intensity_range=((0.1, 0.7), None))
    torch.testing.assert_close(histogram, joint_histogram(input.clamp(0.1, 0.7), target), atol=1e-5, rtol=0)
    (gradient,) = torch.autograd.grad(histogram, input, noise(1, 1, 32, 32))
    assert (gradient != 0).flatten().tolist() == [False, False, True, True, True, False, False]


def test_the_extremes_of_the_default_range_keep_their_gradient():
    input, target = noise(2, 200, 1, 2).float()
    histogram = joint_histogram(input.requires_grad_(), target)
    assert torch.autograd.grad(histogram, input, noise(200, 1, 32, 32))[0].all()


@pytest.mark.parametrize("masked", [False, True])
def test_the_robust_range_is_the_percentiles_inside_the_mask(masked):
    input, target, chance = noise(3, 2, 1, 3000)
    mask = chance < torch.tensor([0.3, 0.9]).view(2, 1, 1) if masked else None
    found = joint_histogram(input, target, mask, intensity_range="robust")
    for item in range(2):
        pair = [image[item][mask[item]] if masked else image[item] for image in (input, target)]
        ranges = [(np.quantile(x, 0.005, method="higher"), np.quantile(x, 0.995, method="lower")) for x in pair]
        expected = joint_histogram(*(x.view(1, 1, -1) for x in pair), intensity_range=ranges)
        torch.testing.assert_close(found[item], expected[0])


def test_the_robust_range_keeps_a_sparse_foreground():
    image = torch.zeros(1, 1, 1000)
    image[..., :3] = 1
    torch.testing.assert_close(joint_histogram(image, image, intensity_range="robust"), joint_histogram(image, image))


@pytest.mark.slow
def test_a_bin_counts_past_float32():
    image = torch.zeros(1, 1, 2**24 + 4)
    image[..., 0] = 1
    histogram = joint_histogram(image, image, bins=2, degree=1)
    assert histogram[0, 0].tolist() == [[2**24 + 3, 0], [0, 1]]


@pytest.mark.parametrize(("run", "tolerance"), [(1, 5e-5), (1024, 1e-6)], ids=["dithered", "flat"])
def test_equal_shares_do_not_pile_up_rounding(run, tolerance):
    """Adding one number again and again is float32's worst case."""
    levels = torch.tensor([[[0.13, 0.77]]])
    image = levels.repeat_interleave(run, 2).repeat(1, 1, 2**16 // run)
    found, one_each = (joint_histogram(x, x, intensity_range=(0, 1)) for x in (image, levels))
    torch.testing.assert_close(found, 2**16 * one_each, rtol=tolerance, atol=0)


def test_long_rows_agree_with_their_pieces_on_any_number_of_threads(set_threads):
    input, target, weights = noise(3, 2, 1, 140_001).float()
    table = noise(2, 1, 32, 32)

    def run(part):
        leaf = input[..., part].clone().requires_grad_()
        histogram = joint_histogram(leaf, target[..., part], weights[..., part], intensity_range=(0, 1))
        return histogram, torch.autograd.grad(histogram, leaf, table)[0]

    set_threads(1)
    whole, pieces = (
        run(slice(None)),
        [run(slice(start, start + 30_000)) for start in range(0, 140_001, 30_000)],
    )
    torch.testing.assert_close(whole[0], sum(piece[0] for piece in pieces))
    torch.testing.assert_close(whole[1], torch.cat([piece[1] for piece in pieces], 2))
    set_threads(2)
    assert all(map(torch.equal, whole, run(slice(None))))


def test_the_range_of_a_long_row_covers_all_of_it():
    input, target = noise(2, 1, 1, 2**19 + 3).float()
    input[..., -1], target[..., 0] = 2, -1
    ranges = (input.min().item(), 2), (-1, target.max().item())
    torch.testing.assert_close(joint_histogram(input, target), joint_histogram(input, target, intensity_range=ranges))


def test_the_row_operator_refuses_what_would_leave_its_table():
    rows, unit = noise(2, 5), torch.ones(2)
    with pytest.raises(InputError, match=r"\(2, 5\), \(2, 4\)"):
        parzen_histogram(rows, rows[:, :4], None, unit, unit, (8, 8), 3)
    with pytest.raises(InputError, match=r"degree 3 .* \(8, 3\)"):
        parzen_histogram(rows, rows, None, unit, unit, (8, 3), 3)
