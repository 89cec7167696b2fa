"""Every way of asking for one registration gives that registration, and says what it decided."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torchmi
from tests.registration.test_search import SCENE, error, motion, radii, texture
from torchmi import Grid, Image, InputError, register
from torchmi.registration.engine.problems import WeightProblem
from torchmi.registration.engine.terms import PenaltyTerm
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.registration.prepare.source import InMemory
from torchmi.registration.register import Call

LAMP = 40 * np.exp(-((radii(96, 96) / 45) ** 2))
KINDS = "translation", "rigid", "similarity", "affine", "projective"
shifts = st.tuples(st.floats(-12, 12), st.floats(-12, 12))


def lit_pair(shift, degrees=0.0):
    """A lamp lies at the same place in both images, and holds plain MI at zero."""
    truth = motion(shift, degrees)
    moved = ndimage.affine_transform(SCENE, motion([60, 60]) @ np.linalg.inv(truth), output_shape=(96, 96))
    return SCENE[60:156, 60:156] + LAMP, LAMP - moved, truth


def apart(first, second):
    corners = first.fixed.grid.corners
    one, other = (torchmi.apply_to_points(each, corners, points_in="fixed") for each in (first, second))
    return np.linalg.norm(one - other, axis=1).max()


@settings(max_examples=5)
@given(st.sampled_from(KINDS), shifts)
def test_a_name_its_layer_and_a_zero_penalty_are_one_registration(kind, shift):
    fixed, moving, truth = lit_pair(shift, 4 * (kind != "translation"))
    named = register(fixed, moving, kind)
    layer = register(fixed, moving, getattr(torchmi, kind.title())(2))
    penalised = register(fixed, moving, kind, penalty=lambda found: 0 * found.weights.sum())
    assert apart(named, layer) < 0.05 > apart(named, penalised)
    assert np.abs(torchmi.apply_to_points(named, [48, 48], points_in="fixed") - (truth @ [48, 48, 1])[:2]).max() < 0.3
    assert len({(each.status, each.history[-1].measure) for each in (named, layer, penalised)}) == 1


@settings(max_examples=3)
@given(shifts, st.sampled_from([2, 5]))
def test_a_repeated_contrast_changes_nothing(shift, times):
    fixed, moving, _ = lit_pair(shift, 4)
    once, repeated = register(fixed, moving), register([fixed] * times, [moving] * times)
    assert apart(once, repeated) < 0.05 and once.status == repeated.status


@settings(max_examples=4)
@given(st.sampled_from(KINDS), shifts)
def test_swapped_images_give_the_inverse(kind, shift):
    fixed, moving, _ = lit_pair(shift, 4 * (kind != "translation"))
    there, back = register(fixed, moving, kind), register(moving, fixed, kind)
    points = np.array([[25.0, 25], [70, 30], [48, 70]])
    assert np.abs(torchmi.apply_to_points([back, there], points, points_in="fixed") - points).max() < 0.1
    assert there.status == back.status


def test_a_layer_of_many_weights_starts_from_the_linear_result():
    truth = motion([-30, -25])
    fixed, grid = SCENE[:96, :96], Grid((96, 96), np.eye(3))
    result = register(fixed, -SCENE[30:126, 25:121], torchmi.FreeForm(grid, 16), levels=2)
    points = np.array([[50.0, 50], [80, 40], [45, 85]])
    assert np.abs(torchmi.apply_to_points(result, points, points_in="fixed") - points - truth[:2, 2]).max() < 0.5


@pytest.mark.parametrize("kind", ["rigid", "bspline"])
def test_the_plan_is_recorded(kind, tmp_path):
    fixed, moving, _ = lit_pair((3, 4))
    result = register(fixed, moving, kind, fixed_mask=radii(96, 96) < 40)
    result.save(tmp_path, report=False)
    plan = json.loads((tmp_path / "result.json").read_text())["plan"]
    assert plan == result.plan and plan["unmasked"] == pytest.approx([np.pi * 40**2 / 96**2, 1], abs=0.01)
    assert plan["levels"][0]["views"] == {"local mi": 0.5, "edge mi": 0.5}
    assert plan["levels"][-1]["spacing"] == result.history[-1].spacing
    assert ("control_spacing" in plan["levels"][-1]) == (kind == "bspline")
    assert all(level.measure for level in result.history)


def test_a_penalty_adds_its_curvature_to_the_closed_form():
    call = Call("rigid", {"measure": "mi"})
    objective = call.prepare(call.read(SCENE[:64, :64], SCENE[1:65, :64]))(LevelPlan(1.0, 4000, 24), np.eye(3))
    spring = PenaltyTerm(lambda layer: (layer.weights - 1).square().sum())
    points, origin = Grid((64, 64), np.eye(3)).points().reshape(-1, 2).double(), np.zeros((1, 2))
    alone, both = (
        WeightProblem(each, torchmi.Translation(2), points)(origin, np.arange(1))
        for each in (objective, objective.plus(spring, 3.0))
    )
    np.testing.assert_allclose(both.loss - alone.loss, 6)
    # Newton's step on the difference reaches the spring's own minimum, whatever the parameters' units.
    pull, bend = (both.gradient - alone.gradient)[0], (both.curvature - alone.curvature)[0]
    assert pull @ np.linalg.solve(bend, pull) / 2 == pytest.approx(6) and alone.curvature is not None


def test_a_similarity_is_differentiated_once_for_each_evaluation():
    calls = []

    def squares(warped, fixed, mask):
        difference = warped - fixed
        if difference.requires_grad:
            calls.append("forward")
            difference.register_hook(lambda _: calls.append("backward"))
        return (difference.square() * mask).sum() / mask.sum()

    result = register(SCENE[:64, :64], SCENE[2:66, 1:65], similarity=squares, search="none")
    assert calls.count("backward") == calls.count("forward") + len(result.history)


def test_only_the_asked_level_and_box_of_a_source_are_read():
    class TwoLevels:
        grids, asked = [Grid((200, 200), np.eye(3)), Grid((100, 100), np.diag([2.0, -2, 1]))], []

        def read(self, level, box):
            self.asked.append((level, box))
            return SCENE[:200:2, :200:2][box]

    mask = np.zeros((100, 100), bool)
    mask[20:50, 60:80] = True
    pyramid = ImagePyramid(TwoLevels(), mask, "fixed", stored=1)
    assert TwoLevels.asked == [(1, (slice(16, 54), slice(56, 84)))]
    value = pyramid.level().spline(torch.tensor([[60.0, -140]])) * pyramid.unit + pyramid.origin
    assert value.item() == pytest.approx(SCENE[60, 140], abs=1e-4)


def test_a_prepared_image_serves_any_partner():
    one, *others = (ImagePyramid(InMemory(Image(SCENE[k : 64 + k, :64], np.eye(3))), None, "") for k in range(3))
    first, second = Pair(one, others[0]), Pair(others[1], one)
    assert first.foregrounds[0] is second.foregrounds[1]
    assert first.levels(2.0)[0].spline is second.levels(2.0)[1].spline


def test_many_channels_count_together_and_dead_ones_are_left_out():
    rng = np.random.default_rng(0)
    rows, columns = (texture(52, seed=seed) for seed in (0, 1))
    stripes = [np.tile(rows[:, None], 52), np.tile(columns, (52, 1))]
    fixed = [np.zeros((48, 48)), *rng.normal(size=(9, 48, 48)), *(each[:48, :48] for each in stripes)]
    moving = [np.zeros((48, 48)), *rng.normal(size=(9, 48, 48)), *(each[3:51, 2:50] for each in stripes)]
    assert error(register(fixed, moving, "translation"), motion([-3, -2])) < 0.2


def test_features_are_compared_in_place_of_the_images():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 6, 3, padding=1), torch.nn.ReLU(), torch.nn.AvgPool2d(2))
    truth = motion([9, 4], 20)
    moving = ndimage.affine_transform(SCENE, motion([90, 90]) @ np.linalg.inv(truth), output_shape=(112, 90))
    result = register(SCENE[90:186, 90:186], moving, features=network, fixed_mask=radii(96, 96) < 44)
    assert error(result, truth) < 0.7 and result.warped.shape == (96, 96) and result.history[-1].spacing == 2


@pytest.mark.parametrize(
    ("features", "said"),
    [("vgg", "a function or a module"), (lambda x: x[0], r"\(1, K, \*spatial\)"), (torch.zeros_like, "constant")],
)
def test_bad_features_are_named(features, said):
    with pytest.raises(InputError, match=said):
        register(SCENE[:48, :48], SCENE[:48, :48], features=features)


@pytest.mark.slow
def test_every_contrast_counts_across_scales():
    stripes = [np.tile(texture(72, seed=0, grain=3)[:, None], 72), np.tile(texture(72, seed=1, grain=3), (72, 1))]
    fixed, moving = ([each[at : at + 64, at : at + 64] for each in stripes] for at in (0, 2))
    result = register(fixed, moving, "translation", multiscale="multi-node", search="none")
    assert error(result, motion([-2, -2])) < 0.3


@pytest.mark.parametrize("slice_is_fixed", [True, False])
def test_a_slice_is_not_stretched_across_its_plane(slice_is_fixed):
    volume = texture(24, 48, 48)
    one = Image(volume[12:13], motion([12, 1.5, -1]))
    result = register(*(one, -volume)[:: 1 if slice_is_fixed else -1], "affine", search="none")
    np.testing.assert_allclose(result.matrix[:3, :3], np.eye(3), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1])
def test_the_default_is_as_exact_as_plain_mi_where_the_light_is_the_same(noise):
    rng, errors = np.random.default_rng(0), []
    for _ in range(3):
        truth = motion(rng.uniform(-3, 3, 2), rng.uniform(-3, 3))
        moved = np.cos(ndimage.affine_transform(SCENE, np.linalg.inv(truth), mode="mirror"))
        pair = [each + noise * rng.normal(0, each.std(), each.shape) for each in (SCENE, moved)]
        errors.append([error(register(*pair, measure=measure), truth) for measure in ("auto", "mi")])
    default, plain = np.mean(errors, 0)
    assert default < 1.5 * plain
