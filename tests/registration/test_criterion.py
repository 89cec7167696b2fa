import itertools
import pickle

import numpy as np
import pytest
import torch
from skimage import data as photographs

from tests.io.scenes import RIGID, anatomy, centred, inside
from torchmi import Criterion, InputError, LevenbergMarquardt, Rigid, Translation
from torchmi.image import apply_matrix

CAMERA = photographs.camera()[::4, ::4] / 255
FIXED, MOVING = CAMERA[4:-4, 4:-4], np.cos(2 * np.pi * CAMERA)[3:-5, 6:-2]
SHIFT = [1, -2]


def standard_closure(criterion, optimizer):
    def closure():
        optimizer.zero_grad()
        loss = criterion()
        loss.backward()
        return loss

    return closure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "steps"),
    [
        (LevenbergMarquardt, 2),
        (lambda weights: LevenbergMarquardt(weights, curvature="paper"), 3),
        (lambda weights: torch.optim.Adam(weights, lr=0.1), 150),
        (lambda weights: torch.optim.SGD(weights, lr=0.5, momentum=0.8), 150),
        (lambda weights: torch.optim.LBFGS(weights, line_search_fn="strong_wolfe"), 3),
    ],
)
def test_it_converges_under_every_optimizer(make, steps):
    rigid = Rigid(2)
    criterion = Criterion(FIXED, MOVING, rigid)
    optimizer = make(rigid.parameters())
    for _ in range(steps):
        optimizer.step(standard_closure(criterion, optimizer))
    np.testing.assert_allclose(rigid.weights.detach(), [*SHIFT, 0], atol=0.1)


@pytest.mark.slow
def test_volumes_on_two_grids_with_the_criterion_as_the_closure(implementation):
    fixed = anatomy(centred((30, 32, 28), (2.2, -2.1, 2.4), (10, 0, 5), (0, 0, 0)))
    moving = anatomy(centred((34, 30, 30), (2, 2.3, 2.3), (0, -8, 0), (1, 0, 2)), RIGID)
    rigid = Rigid(3)
    criterion = Criterion(fixed, moving, rigid, samples=8000)
    assert criterion().shape == () and list(criterion.parameters()) == [rigid.weights]
    LevenbergMarquardt(rigid.parameters(), max_iter=40).step(criterion)
    gaps = apply_matrix(rigid.matrix.detach().numpy() - RIGID, inside(fixed.grid))
    assert np.linalg.norm(gaps, axis=-1).mean() < 0.3


@pytest.mark.slow
def test_the_default_curvature_needs_fewer_evaluations_than_the_papers():
    counts = {"parzen": 0, "paper": 0}
    for kind, seed in itertools.product(counts, range(4)):
        rigid = Rigid.from_matrix([[1, 0, 0.7], [0, 1, -1.6], [0, 0, 1]])
        criterion, calls = Criterion(FIXED, MOVING, rigid, seed=seed), []
        criterion.register_forward_hook(lambda *_, calls=calls: calls.append(1))
        LevenbergMarquardt(rigid.parameters(), kind, max_iter=100, tolerance=1e-3).step(criterion)
        counts[kind] += len(calls)
    assert counts["parzen"] < counts["paper"]


def test_the_papers_curvature_is_minus_equation_31():
    shift = Translation.from_matrix([[1, 0, 0.31], [0, 1, 0.42], [0, 0, 1]])
    criterion = Criterion(FIXED, MOVING, shift, step=2, bins=8)

    def joint(nudge):
        counts = criterion.histogram(shift.weights.detach() + torch.tensor(nudge)).numpy()
        return counts / counts.sum()

    p, slopes = (
        joint([0.0, 0.0]),
        np.array([(joint(step) - joint(-step)) / 2e-6 for step in 1e-6 * np.eye(2)]),
    )
    marginal = np.einsum("pt,qt,t->pq", slopes.sum(2), slopes.sum(2), 1 / p.sum(1).clip(1e-12))
    expected = np.einsum("ptr,qtr,tr->pq", slopes, slopes, 1 / p.clip(1e-12)) - marginal
    (gradient,), start = torch.autograd.grad(criterion(), shift.weights), shift.weights.detach().clone()
    trials = []
    criterion.register_forward_hook(lambda *_: trials.append(shift.weights.detach() - start))
    LevenbergMarquardt([shift.weights], "paper", damping=1e-9, max_iter=1).step(criterion)
    step = -np.linalg.solve(expected, gradient)
    np.testing.assert_allclose(trials[1], step / max(1, np.linalg.norm(step) / 4), rtol=1e-4)


@pytest.mark.parametrize("calls_backward", [False, True])
def test_the_curvature_survives_scaling_and_a_penalty(calls_backward):
    def trials(loss):
        rigid, seen = Rigid.from_matrix([[1, 0, 0.7], [0, 1, -1.6], [0, 0, 1]]), []
        criterion = Criterion(FIXED, MOVING, rigid)
        criterion.register_forward_hook(lambda *_: seen.append(rigid.weights.detach().clone()))
        optimizer = LevenbergMarquardt(rigid.parameters(), max_iter=3)
        total = lambda: loss(criterion(), rigid.weights)  # noqa: E731
        optimizer.step(standard_closure(total, optimizer) if calls_backward else total)
        return torch.stack(seen)

    torch.testing.assert_close(
        trials(lambda mi, weights: 7 * mi + 1e-12 * weights.square().sum()), trials(lambda mi, _: mi)
    )
    if not calls_backward:
        # The penalty's own curvature counts too, so the very first step lands where it asks.
        assert trials(lambda mi, weights: mi + 1e5 * (weights[0] - 0.8) ** 2)[1, 0].item() == pytest.approx(
            0.8, abs=1e-3
        )


def test_levels_share_the_images_and_the_transform_and_pickle():
    rigid = Rigid(2)
    criterion = Criterion(FIXED, MOVING, rigid, sampling="foreground")
    assert criterion.at_level(1)() == Criterion(FIXED, MOVING, rigid, sampling="foreground", level=1)() != criterion()
    for level in reversed(range(criterion.levels)):
        LevenbergMarquardt(rigid.parameters()).step(criterion.at_level(level))
    np.testing.assert_allclose(rigid.weights.detach(), [*SHIFT, 0], atol=0.02)
    assert pickle.loads(pickle.dumps(criterion))() == criterion()


def test_gradients_of_first_and_second_order(implementation):
    criterion = Criterion(FIXED[:30, 40:70], MOVING[:30, 40:70], Rigid(2), samples=200, bins=8)
    weights = torch.tensor([0.3, -0.7, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(criterion, weights) and torch.autograd.gradgradcheck(criterion, weights)


def test_the_overlap_follows_the_transform_and_a_batch_is_its_items():
    mask = np.zeros(FIXED.shape)
    mask[10:20, 100:] = 1
    criterion = Criterion(FIXED, MOVING, Translation(2, batch=3), step=1, fixed_mask=mask)
    criterion.transform.weights.data = torch.tensor([[0, 0], [0, 5], [0, 500.0]]).double()
    np.testing.assert_allclose(criterion.histogram().detach().sum((1, 2)), [200, 150, 0])
    torch.testing.assert_close(criterion(), torch.stack([criterion(row) for row in criterion.transform.weights]))


def test_float32_agrees_with_float64():
    single, double = (Criterion(FIXED.astype(kind), MOVING.astype(kind), Rigid(2))() for kind in "fd")
    assert single.item() == pytest.approx(double.item(), rel=1e-4)


def test_a_transform_of_the_wrong_dimension_is_refused():
    with pytest.raises(InputError, match=r"Rigid\(2\)"):
        Criterion(FIXED, MOVING, Rigid(3))


@pytest.mark.parametrize("sampling", ["even", "foreground"])
def test_converting_it_converts_its_images(sampling):
    images, rigid = [each.astype(np.float32) for each in (FIXED, MOVING)], Rigid(2)
    built = Criterion(*(each.astype(float) for each in images), rigid, level=1, sampling=sampling)
    converted = Criterion(*images, rigid, sampling=sampling).at_level(1)
    rigid.weights.data += 0.5
    single = converted().item()
    assert converted.double()().item() == pytest.approx(built().item(), abs=1e-12) and single != built().item()
    assert converted.at_level(0)().item() == pytest.approx(converted.float().at_level(0)().item(), abs=1e-5)
    assert converted().item() == pytest.approx(single, abs=1e-6)


def test_the_optimizer_takes_a_batch_of_transforms_and_skips_a_frozen_angle():
    shifts, angles = torch.ones(2, 2, dtype=torch.float64), torch.zeros(2, 1, dtype=torch.float64)
    shifts = (shifts * torch.tensor(SHIFT) + torch.tensor([[0.5], [-0.5]])).requires_grad_()
    criterion = Criterion(FIXED, MOVING, Rigid(2, batch=2), samples=4096)
    LevenbergMarquardt([shifts, angles]).step(lambda: criterion(torch.cat([shifts, angles], 1)))
    np.testing.assert_allclose(shifts.detach(), [SHIFT] * 2, atol=0.05)
    assert not angles.any()
