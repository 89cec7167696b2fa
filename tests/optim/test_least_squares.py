import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from benchmarks.least_squares import PROBLEMS, by_scipy, by_torchmi
from torchmi import InputError, LevenbergMarquardt


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_reaches_scipys_result_in_at_most_twice_its_evaluations(name):
    residuals, start = PROBLEMS[name]
    (found, count), (expected, allowed) = (solve(residuals, start) for solve in (by_torchmi, by_scipy))
    assert residuals(found).square().sum() <= residuals(expected).square().sum() * (1 + 1e-7) + 1e-16
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-6)
    assert count <= 2 * allowed


@given(st.integers(0, 1000), st.integers(1, 9), st.integers(1, 5))
def test_a_linear_system_of_any_shape_is_solved(seed, rows, columns):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(rows, columns)) * 10 ** rng.uniform(-4, 4, columns), rng.normal(size=rows)
    found, _ = by_torchmi(lambda x: torch.from_numpy(matrix) @ x - torch.from_numpy(target), [0] * columns)
    np.testing.assert_allclose(matrix @ found.numpy(), matrix @ np.linalg.lstsq(matrix, target)[0], atol=1e-6)


def test_a_network_fits_in_single_precision_and_short_calls_follow_the_path_of_a_long_one():
    x = torch.linspace(-2, 2, 40)[:, None]

    def fitted(calls, max_iter):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(1, 5), nn.Tanh(), nn.Linear(5, 1))
        optimizer = LevenbergMarquardt(network.parameters(), max_iter=max_iter)
        losses = []
        for _ in range(calls):
            losses.append(optimizer.step(residuals=lambda: (network(x) - (2 * x).sin()).chunk(2)).item())
            optimizer.load_state_dict(optimizer.state_dict())
        assert losses == sorted(losses, reverse=True)
        return network(x).detach()

    whole = fitted(1, 60)
    assert (whole - (2 * x).sin()).abs().max() < 0.02
    torch.testing.assert_close(fitted(6, 10), whole, atol=5e-3, rtol=0)


def test_a_function_that_is_differentiable_only_once_and_a_step_into_nan():
    class Logarithm(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach()
            return x.log()

        @staticmethod
        def backward(ctx, pull):
            return pull.detach() / ctx.x

    t = torch.arange(1.0, 6.0).double()
    found, _ = by_torchmi(lambda x: Logarithm.apply(x[0] * t) + x[1] * t - (0.01 * t).log() - 2 * t, [5, 0])
    assert found.tolist() == pytest.approx([0.01, 2])


def test_misuse_is_named():
    point = torch.zeros(2, requires_grad=True)
    for arguments, message in [
        ({"closure": point.sum, "residuals": point.sin}, "or else"),
        ({"residuals": point.detach}, "no gradient"),
        ({"residuals": point.log}, "NaN or infinity"),
        ({"residuals": point.tolist}, "real tensor"),
        ({"residuals": list}, "no residuals"),
    ]:
        with pytest.raises(InputError, match=message):
            LevenbergMarquardt([point]).step(**arguments)
