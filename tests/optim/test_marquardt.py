import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmi import InputError, LevenbergMarquardt
from torchmi.optim.levenberg import State, minimise
from torchmi.optim.problem import Quadratic


def rosenbrock(point):
    return (1 - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2


def bowls(seed, count, size=4):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, size, 2 * size))
    return roots @ roots.mT, rng.normal(size=(count, size))


@given(st.integers(0, 1000), st.floats(1e-4, 1e3))
def test_the_step_is_equations_34_and_35(seed, damping):
    curvature, gradient = bowls(seed, 1)
    state = State.at(np.zeros((1, 4)), Quadratic(np.zeros(1), gradient, curvature), damping, 1.0)
    expected = -np.linalg.solve(curvature[0] * (1 + np.eye(4) * damping), gradient[0])
    np.testing.assert_allclose(state.propose(np.inf)[0], expected, rtol=1e-5, atol=1e-7)


@given(st.integers(0, 1000), st.sampled_from([0.3, 1, 10]))
def test_a_batch_converges_even_if_the_offered_curvature_is_off(seed, factor):
    curvature, bottom = bowls(seed, 3)

    def model(parameters, which):
        gradient = np.einsum("bij,bj->bi", curvature[which], parameters - bottom[which])
        return Quadratic((gradient * (parameters - bottom[which])).sum(1) / 2, gradient, factor * curvature[which])

    solution = minimise(model, np.zeros((3, 4)), tolerance=1e-6, longest=10, evaluations=25)
    assert len(solution.losses) < 25
    np.testing.assert_allclose(solution.parameters, bottom, atol=1e-4)


def test_any_loss_descends_to_its_minimum_and_an_unused_parameter_stays():
    point, unused = (
        torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True),
        torch.ones(2, requires_grad=True),
    )
    optimizer = LevenbergMarquardt([point, unused], max_iter=10, tolerance=1e-9)
    losses = [optimizer.step(lambda: rosenbrock(point)).item() for _ in range(30)]
    assert losses == sorted(losses, reverse=True)
    np.testing.assert_allclose(point.detach(), [1, 1], atol=1e-5)
    assert unused.tolist() == [1, 1]


def test_a_saved_state_continues_the_same_path():
    def run(point, steps, state=None):
        optimizer = LevenbergMarquardt([point.requires_grad_()], max_iter=2)
        if state is not None:
            optimizer.load_state_dict(state)
        for _ in range(steps):
            optimizer.step(lambda: rosenbrock(point))
        return point.detach().clone(), optimizer.state_dict()

    start = torch.tensor([-1.2, 1.0], dtype=torch.float64)
    halfway, state = run(start.clone(), 4)
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    expected = run(start.clone(), 8)[0]
    torch.testing.assert_close(run(halfway.clone(), 4, torch.load(file, weights_only=True))[0], expected)
    assert not torch.allclose(run(halfway.clone(), 4)[0], expected)


def test_a_step_into_nan_is_rejected():
    point = torch.tensor([0.1], dtype=torch.float64, requires_grad=True)
    LevenbergMarquardt([point], max_iter=60).step(lambda: (100 * point - point.log()).sum())
    assert point.item() == pytest.approx(0.01, abs=1e-3)


def test_misuse_is_named():
    point = torch.zeros(2, requires_grad=True)
    for call, message in [
        (lambda: LevenbergMarquardt([point]).step(), "needs a closure"),
        (lambda: LevenbergMarquardt([point]).step(lambda: torch.zeros(())), "no gradient"),
        (lambda: LevenbergMarquardt([point], curvature="exact"), "'exact'"),
        (lambda: LevenbergMarquardt([torch.zeros(5000, requires_grad=True)]), "not 5000"),
        (lambda: LevenbergMarquardt([{"params": [point]}, {"params": [point.detach()]}]), "one group"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_vector_is_refused_as_a_loss_and_leaves_the_weights():
    point = torch.zeros(3, requires_grad=True)
    with pytest.raises(InputError, match="residuals=closure"):
        LevenbergMarquardt([point]).step(lambda: point - 1)
    assert not point.any()


@pytest.mark.parametrize("as_residuals", [False, True])
def test_frozen_parameters_stay_until_they_thaw(as_residuals):
    free, frozen, large = torch.zeros(2, requires_grad=True), torch.zeros(1), torch.zeros(5000)
    optimizer = LevenbergMarquardt([frozen, free, large])

    def solved():
        def misses():
            return torch.cat([free, frozen]) - torch.tensor([1.0, 2.0, 3.0])

        optimizer.step(residuals=misses) if as_residuals else optimizer.step(lambda: misses().square().sum())
        return torch.cat([free, frozen]).tolist()

    assert solved() == pytest.approx([1, 2, 0], abs=1e-3)
    frozen.requires_grad_()
    assert solved() == pytest.approx([1, 2, 3], abs=1e-3)
    frozen.requires_grad_(False), free.requires_grad_(False).zero_()
    assert solved() == pytest.approx([0, 0, 3], abs=1e-3)
