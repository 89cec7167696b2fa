"""The layer's deformable and projective kinds, and what its results can do."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn.functional import avg_pool2d

import torchmi
from tests.registration.test_layer import pairs, slope
from torchmi import Grid, InputError, LocalCorrelationLoss, RegistrationLayer, warp

SHAPE = 32, 36
GRID = Grid(SHAPE, np.eye(3))
LOCAL = LocalCorrelationLoss(7)
INNER = np.s_[..., 5:-5, 5:-5]


def bent(shape=SHAPE, batch=2, remap=lambda x: x, kind="bspline"):
    """Fixed and moving images, and the true displacements."""
    rng, grid = np.random.default_rng(0), Grid(shape, np.eye(len(shape) + 1))
    texture = ndimage.gaussian_filter(rng.normal(size=(batch, 1, *shape)), (0, 0, *[4 / len(shape)] * len(shape)))
    texture = torch.from_numpy(texture / texture.std())
    truth = torchmi.Projective(2, grid.centre, grid.radius) if kind == "projective" else torchmi.FreeForm(grid, 20)
    truth = truth.using(
        torch.from_numpy(rng.normal(0, 0.4 if kind == "projective" else 1, (batch, *truth.weights.shape)))
    )
    return warp(texture, truth, padding="mirror"), remap(texture), truth.displacement(grid)


def squares(warped, fixed, mask):
    return ((warped - fixed).square() * mask).flatten(1).mean(1) * 10


def score(found):
    field = found.displacement()
    return (field * (torch.arange(field[0].numel()) / 300).cos().view_as(field[0])).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape", "similarity"),
    [
        ("bspline", SHAPE, None),
        ("projective", SHAPE, torchmi.MutualInformationLoss(16)),
        ("velocity", (14, 16, 15), LocalCorrelationLoss()),
    ],
)
def test_it_finds_the_motion_and_its_gradient_is_that_of_solving_again(kind, shape, similarity):
    *images, truth = bent(shape, 1, lambda x: -x.div(2).exp(), kind)
    layer, generator = RegistrationLayer(kind, similarity=similarity), torch.Generator().manual_seed(0)
    found = layer(*(each.requires_grad_() for each in images))
    assert found.converged.all() and (found.displacement() - truth).norm() < 0.5 * truth.norm()
    gradients = torch.stack(torch.autograd.grad(score(found), images))
    change = 0.1 * torch.randn(gradients.shape, generator=generator) + gradients / gradients.abs().max()
    with torch.no_grad():
        expected = slope(lambda step: score(layer(*(torch.stack(images) + step * change))), 1e-3)
    assert (gradients * change).sum().item() == pytest.approx(expected, rel=0.01)
    single = torch.stack(torch.autograd.grad(score(layer(*(each.float() for each in images))), images))
    assert (single - gradients).norm() < 0.05 * gradients.norm()


@pytest.mark.slow
def test_gradients_reach_smoothness_a_similarity_and_the_start_from_the_field_and_the_loss():
    fixed, moving, _ = bent()

    def solution(values):
        layer = RegistrationLayer(
            "bspline", similarity=lambda a, b, m: squares(a, values[0] * b, m), smoothness=values[1:3]
        )
        found = layer(fixed, moving, initial=torchmi.Rigid(2, GRID.centre, GRID.radius).using(values[3:]))
        return torch.stack([score(found), found.loss.sum()])

    values = torch.tensor([0.9, 1, 2, 0.3, -0.2, 0.4], dtype=torch.float64)
    slopes = torch.autograd.functional.jacobian(solution, values)
    for change in torch.tensor([[1.0, 0, 0, 0, 0, 0], [0, 1, -0.5, 0, 0, 0], [0, 0, 0, 0.2, 0.1, 1]]).double():
        expected = (solution(values + 1e-3 * change) - solution(values - 1e-3 * change)) / 2e-3
        torch.testing.assert_close(slopes @ change, expected, rtol=0.01, atol=0)


def test_memory_does_not_grow_with_the_iterations():
    (fixed, moving, _), kept = bent(), []
    for max_iter in (3, 30):
        found = RegistrationLayer("bspline", similarity=squares, max_iter=max_iter)(fixed.requires_grad_(), moving)
        nodes, waiting = set(), [found.weights.grad_fn]
        while waiting:
            nodes.add(node := waiting.pop())
            waiting += [earlier for earlier, _ in node.next_functions if earlier is not None and earlier not in nodes]
        kept.append(len(nodes))
    assert kept[0] == kept[1] < 50


@pytest.mark.parametrize("kind", ["rigid", "velocity"])
def test_a_nan_costs_only_its_item_and_a_similarity_gets_the_whole_batch(kind):
    (fixed, moving, _), counts = bent(batch=4), []
    fixed, moving, initial = fixed.float(), moving.float(), torch.eye(3).repeat(4, 1, 1)
    fixed[1] += 100
    moving[2], initial[3, 0, 2] = torch.nan, torch.nan

    def similarity(warped, target, mask):
        counts.append(len(warped))
        return squares(warped, target, mask) * (50 - target.flatten(1).mean(1)).log() / 4

    layer = RegistrationLayer(kind, similarity=similarity)
    found, alone = layer(fixed, moving.requires_grad_(), initial=initial), layer(fixed[:1], moving[:1])
    assert (
        found.converged.tolist() == found.loss.isfinite().tolist() == [True, False, False, False] and max(counts) == 2
    )
    together, apart = (torch.autograd.grad(each.displacement().sum(), moving)[0] for each in (found, alone))
    assert (together - apart).norm() < 0.02 * apart.norm() and found.displacement().isfinite().all()
    assert found[~found.converged].loss.tolist() == [torch.inf] * 3 and found[2].significance == 0
    with pytest.raises(InputError, match="NaN"):
        layer(fixed[1:2], moving[1:2])


@pytest.mark.parametrize("kind", ["translation", "bspline"])
def test_masked_values_do_not_leak(kind):
    (fixed, moving, _), keep = bent(batch=1), torch.ones(1, 1, *SHAPE, dtype=torch.bool)
    keep[..., 10:18, 12:20] = False
    layer = RegistrationLayer(kind, similarity=squares)
    found = layer(fixed, moving.requires_grad_(), fixed_mask=keep.flip(2), moving_mask=keep)
    other = layer(fixed.where(keep.flip(2), 1e6), moving.where(keep, torch.nan), fixed_mask=keep.flip(2))
    assert torch.equal(found.displacement(), other.displacement())
    (gradient,) = torch.autograd.grad(score(found), moving)
    assert gradient[keep].any() and not gradient[~keep].any()


@pytest.mark.parametrize("kind", ["rigid", "projective", "bspline"])
def test_each_item_has_its_own_grid_which_composing_inverting_and_indexing_keep(kind):
    fixed, moving, _ = (each.float() for each in bent(kind="projective"))
    grids = [Grid(SHAPE, np.diag([3.0, 3, 1])), Grid(SHAPE, [[0, -0.5, 40], [0.5, 0, -7], [0, 0, 1]])]
    layer = RegistrationLayer(kind, similarity=squares)
    found, plain = layer(fixed, moving, fixed_grid=grids, moving_grid=grids), layer(fixed, moving)
    expected = warp(moving, plain)

    def check(image, wanted=expected):
        torch.testing.assert_close(image[INNER], wanted[INNER], atol=0.02, rtol=0)

    still = torchmi.Translation(2), torchmi.FreeForm(grids[0], 30)
    for each in (found, *(found @ other for other in still), *(other @ found for other in still)):
        check(warp(moving, each))
        check(warp(moving[1:], each[1]), expected[1:])
        check(warp(moving.flip(0), each[[1, 0]].inverse().inverse()), expected.flip(0))
    check(warp(expected, found.inverse()), moving)
    check(warp(moving, found @ found.inverse()), moving)
    torch.testing.assert_close(found.displacement()[0], 3 * plain.displacement()[0], atol=0.05, rtol=0)
    assert found[1].loss == found.loss[1] and found[:1].converged.tolist() == [True]
    assert torch.equal(warp(moving, copy.deepcopy(found)), warp(moving, found))


@pytest.mark.parametrize("kind", ["translation", "bspline"])
@pytest.mark.parametrize("voxel", [None, 5.0])
def test_a_result_on_small_features_fits_the_full_image(kind, voxel):
    scene = bent((64, 72), 1)[1]
    fixed, moving = scene[..., 4:52, 2:66], scene[..., :56, :]
    small = [avg_pool2d(each, 2).float() for each in (fixed, moving)]
    grids = [voxel and Grid(each.shape[2:], np.diag([voxel, voxel, 1])) for each in small]
    found = RegistrationLayer(kind, similarity=squares)(*small, fixed_grid=grids[0], moving_grid=grids[1])
    assert (warp(moving, found) - fixed)[INNER].abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rigid", "bspline"])
def test_significance_tells_a_match_from_noise_and_is_saved_without_the_images(kind):
    fixed, moving, _ = pairs(shape=(64, 64), batch=3, dtype=torch.float32, remap=lambda x: -x)
    moving[1], moving[2] = moving[0], torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    found = RegistrationLayer(kind, max_iter=30)(fixed, moving)
    assert found.significance[0] > 10 and found.significance[1:].max() < 5
    saved = pickle.dumps(found)
    assert len(saved) < fixed.nbytes / 2 and torch.equal(pickle.loads(saved).significance, found.significance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rigid", "bspline"])
def test_a_compiled_step_breaks_its_graph_around_the_layer(kind):
    fixed, moving, _ = bent(batch=1)
    layer, power = RegistrationLayer(kind, similarity=squares), torch.tensor(0.1, requires_grad=True)

    def step():
        return (warp(moving, layer(fixed + power * fixed**2, moving)) - fixed).square().mean()

    compiled, eager = (torch.autograd.grad(each(), power) for each in (torch.compile(step, backend="eager"), step))
    torch.testing.assert_close(compiled, eager)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "similarity"), [("affine", None), ("affine", LOCAL), ("bspline", LOCAL)])
def test_gradients_on_real_slices(data, kind, similarity):
    from benchmarks.layer_gradients import errors, slices

    assert np.all(np.max(errors(RegistrationLayer(kind, similarity=similarity), *slices(1)), 1) < [0.05, 0.1])


def test_misuse_is_named():
    fixed, moving, _ = bent()
    for call, message in [
        (lambda: RegistrationLayer("rigid", smoothness=2), "are for"),
        (lambda: RegistrationLayer("bspline", control_spacing=0), "control_spacing"),
        (lambda: RegistrationLayer("bspline", smoothness=torch.zeros(()))(fixed, moving), "positive"),
        (lambda: RegistrationLayer("bspline", smoothness=torch.ones(3))(fixed, moving), "one value or 2"),
        (lambda: RegistrationLayer("bspline")(fixed, moving, initial=torchmi.FreeForm(GRID, 8)), "linear"),
        (lambda: RegistrationLayer("bspline")(fixed, moving, initial=np.tri(3)), "projective"),
        (lambda: RegistrationLayer("projective")(*torch.rand(2, 1, 1, 8, 8, 8)), "2-D"),
        (lambda: RegistrationLayer()(fixed, moving, fixed_grid=[GRID] * 3), "list of 2"),
        (lambda: torchmi.Rigid(2)[0], "single"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
