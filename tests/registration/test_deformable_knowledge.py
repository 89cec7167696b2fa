import json

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import torchmi
from torchmi import Grid, Image, InputError, apply_to_points, register
from torchmi.cli.main import main
from torchmi.registration.deformable.rigid import Rigidity

SHAPE = (56, 60)
ROWS, COLUMNS = np.indices(SHAPE).astype(float)
POINTS = np.stack([ROWS, COLUMNS], -1)
BUMP = np.exp(-((ROWS - 28) ** 2 + (COLUMNS - 30) ** 2) / 2 / 12**2)


def texture(shape=SHAPE, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.8).astype(np.float32)


def bent(image, *shifts):
    """The fixed image whose voxels lie so far off in `image`."""
    return ndimage.map_coordinates(image, np.indices(image.shape) + np.stack(shifts), mode="mirror")


def sent(result, points):
    return result.transform(torch.as_tensor(points, dtype=torch.float64)).numpy()


@pytest.mark.parametrize(("linear", "kind"), [("rigid", torchmi.Rigid), ("none", torchmi.Translation)])
def test_linear_names_the_stage_before(linear, kind):
    result = register(bent(texture(), 1 + 0.04 * ROWS, 2 * BUMP), texture(), "bspline", linear=linear, search="none")
    assert type(result.transform.steps[1]) is kind and result.settings.linear == linear
    assert np.array_equal(result.matrix, np.eye(3)) == (linear == "none")
    errors = sent(result, POINTS) - POINTS - np.stack([1 + 0.04 * ROWS, 2 * BUMP], -1)
    assert np.abs(errors[8:-8, 8:-8]).mean() < 0.1


@pytest.mark.parametrize("kind", ["bspline", "velocity"])
def test_along_moves_on_one_axis_of_an_oblique_grid_exactly(kind):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix() @ [[2, 0.3, 0], [0, 1.5, 0], [0, 0, -2.5]]
    moving, indices = texture((16, 24, 14)), np.indices((16, 24, 14))
    shift = 1.5 * np.sin(indices[0] / 5) * np.sin(indices[1] / 7.5)
    fixed = Image(bent(moving, 0.3 * shift, shift, 0 * shift), affine)
    result = register(fixed, Image(moving, affine), kind, along=1, linear="none")
    moves = fixed.grid.to_indices(sent(result, fixed.grid.points(torch.float64))) - np.moveaxis(indices, 0, -1)
    assert np.abs(moves[..., ::2]).max() < 1e-4
    assert np.abs(moves[..., 1] - shift).mean() < 0.4 * np.abs(shift).mean()


@pytest.mark.parametrize("kind", ["bspline", "velocity"])
def test_rigid_parts_keep_their_distances_under_a_stretch(kind):
    bones = np.zeros(SHAPE, bool)
    bones[10:46, 10:17] = bones[20:34, 36:50] = True
    fixed = bent(texture(), 0.08 * (ROWS - 28), 3 * BUMP)
    result = register(fixed, texture(), kind, rigid_mask=bones, search="none")
    assert result.matrix[0, 0] > 1.05 and result.evidence["rigid_error"] < 0.15
    for part in (POINTS[bones & (COLUMNS < 30)], POINTS[bones & (COLUMNS > 30)]):
        assert np.abs(pdist(sent(result, part)) - pdist(part)).max() < 0.25
    # Each still follows the image, and in its own way.
    assert (sent(result, POINTS[27, 43]) - POINTS[27, 43])[1] == pytest.approx(3 * BUMP[27, 43], abs=0.6)
    assert torchmi.folded_share(result.transform) == 0


@pytest.mark.parametrize("is_flow", [False, True])
def test_the_gradient_through_rigid_parts_is_exact(is_flow):
    owners = np.repeat([0, -1, 1], [18, 9, 18])
    rigidity = Rigidity(Grid((5, 3, 3), np.eye(4)), owners, np.diag([1.1, 0.9, 1, 1]), is_flow, True)
    weights = 0.05 * torch.randn(3, 5, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(rigidity, weights.requires_grad_(), fast_mode=True)


MARKS = np.array([[28, 30], [20, 24], [36, 38], [6, 6], [50, 6], [6, 54], [50, 54]])
PARTNERS = MARKS + np.stack([0 * BUMP, 7 * BUMP], -1)[tuple(MARKS.T)]
# Nothing in the middle shows how it has moved.
HOLLOW = texture() * (BUMP < 0.15)


@pytest.mark.parametrize(
    "options", [{}, {"transform": "velocity", "symmetric": True}, {"initial": torchmi.FreeForm(SHAPE, 20)}]
)
def test_landmarks_are_met_where_the_images_say_nothing(options):
    options = {"transform": "bspline", "search": "none", "landmark_weight": 1} | options
    result = register(HOLLOW, HOLLOW + 0, landmarks=(MARKS, PARTNERS), **options)
    misses = np.linalg.norm(sent(result, MARKS) - PARTNERS, axis=1)
    assert misses.max() < 0.5 and result.evidence["landmark_error"] == pytest.approx(misses.max())


@pytest.mark.parametrize("weight", [0, 1e-4])
def test_a_result_that_contradicts_its_landmarks_says_so(weight):
    result = register(texture(), texture(), "bspline", landmarks=(MARKS, PARTNERS), landmark_weight=weight)
    assert result.status == "doubtful" and "landmark 1 of 7 by 7" in result.reason.replace("6.9", "7")


def test_a_matrix_is_doubted_far_from_its_landmarks_and_not_for_rough_ones():
    rough, wrong = (register(texture(), texture(), landmarks=(MARKS, MARKS + miss)) for miss in (3, 16))
    assert rough.status == "ok" and wrong.status == "doubtful" and "landmark" in wrong.reason


@pytest.mark.parametrize("count", [1, 9])
def test_labels_draw_outlines_that_the_images_lack(count):
    moving = np.where(BUMP > 0.5, 10 + 10 * ((ROWS // 10 % 3 * 3 + COLUMNS // 11 % 3) % count), 0)
    fixed = ndimage.map_coordinates(moving, [ROWS, COLUMNS + 5 * BUMP], order=0)
    fixed[:3, :3] = 7
    results = [
        register(HOLLOW, HOLLOW, "bspline", linear="none", labels=(fixed, moving), label_weight=weight)
        for weight in (0, 1)
    ]
    with pytest.warns(UserWarning, match="doubtful") if results[1].reason else torch.no_grad():
        before, after = ((np.asarray(torchmi.apply(each, moving, labels=True)) != fixed)[3:].sum() for each in results)
    assert after < before / 4


def test_a_symmetric_result_and_its_swap_undo_each_other(tmp_path):
    first = Image(bent(texture(), 2 * np.sin(COLUMNS / 9), 3 * BUMP + 1), np.eye(3))
    second = Image(texture()[2:, :-3] ** 3, [[1, 0, 2], [0, 1, 0], [0, 0, 1]])
    there, back = (
        register(*pair, "velocity", symmetric=True, search="none") for pair in ((first, second), (second, first))
    )
    inner = POINTS[8:-8, 8:-8]
    truth = np.stack([2 * np.sin(COLUMNS / 9), 3 * BUMP + 1], -1)[8:-8, 8:-8]
    assert np.linalg.norm(sent(there, inner) - inner - truth, axis=-1).mean() < 0.4
    assert np.linalg.norm(sent(back, sent(there, inner)) - inner, axis=-1).mean() < 0.03
    for result, fixed in ((there, first), (back, second)):
        assert result.fixed.grid.matches(fixed.grid) and result.transform.steps[0].grid.matches(fixed.grid)
        np.testing.assert_allclose(result.history[-1].matrix, result.matrix, atol=1e-5)
        result.save(tmp_path, overwrite=True, report=False)
        np.testing.assert_allclose(apply_to_points(tmp_path, inner, points_in="fixed"), sent(result, inner), atol=0.05)


def test_going_on_keeps_detail_that_the_control_points_are_too_wide_for():
    truth = torchmi.FreeForm(SHAPE, 10).requires_grad_(False)
    truth.weights.normal_(0, 1.5, generator=torch.Generator().manual_seed(0))
    fixed = torchmi.warp(Image(texture()), truth, padding="mirror")
    result = register(fixed, texture(), "bspline", initial=truth, control_spacing=24)
    assert np.abs(sent(result, POINTS) - truth(torch.from_numpy(POINTS)).numpy())[6:-6, 6:-6].mean() < 0.1


def test_a_flow_on_a_coarse_lattice_lands_on_the_fixed_grid():
    coarse = Image(texture()[::2, ::2], np.diag([2.0, 2, 1]))
    flow = register(texture(), coarse, "velocity", linear="none", levels=1).transform
    assert flow.steps[0].lattice.shape != SHAPE == torchmi.apply(flow, coarse).shape


def test_max_shift_bounds_the_deformation_too():
    result = register(bent(texture(), 0 * BUMP, 4 * BUMP), texture(), "bspline", linear="translation", max_shift=2)
    assert 1.5 < np.linalg.norm(sent(result, POINTS) - POINTS, axis=-1).max() < 2.001
    assert "raise max_shift" in result.reason and result.settings.max_shift == 2


EYE = np.eye(12, dtype=int)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"transform": "rigid", "along": 0}, "along shapes a deformation"),
        ({"transform": "affine", "rigid_mask": EYE}, "rigid_mask shapes a deformation"),
        ({"transform": "affine", "linear": "rigid"}, "linear shapes a deformation"),
        ({"linear": "bspline"}, "linear must be one of"),
        ({"symmetric": True}, 'use transform="velocity"'),
        ({"symmetric": "yes"}, "true or false"),
        ({"transform": "velocity", "symmetric": True, "initial": torchmi.FreeForm((12, 12), 4)}, "from a matrix"),
        ({"along": 2}, "no axis"),
        ({"along": "j"}, "whole number"),
        ({"along": 0, "rigid_mask": EYE}, 'use "rigid"'),
        ({"linear": "projective", "rigid_mask": EYE}, "cannot follow"),
        ({"landmark_weight": 1}, "none were given"),
        ({"label_weight": -1}, "not negative"),
        ({"labels": EYE}, "two label maps"),
        ({"labels": (EYE, 2 * EYE)}, "no label in common"),
        ({"labels": (EYE, EYE / 2)}, "whole numbers"),
        ({"labels": (EYE, EYE[1:])}, "moving label map of shape"),
        ({"rigid_mask": EYE[1:]}, "rigid mask of shape"),
        ({"rigid_mask": 0 * EYE}, "rigid mask is empty"),
        ({"rigid_mask": Image(EYE, [[1, 0, 99], [0, 1, 0], [0, 0, 1]])}, "where the fixed image lies"),
        ({"labels": (EYE, EYE), "model": torch.nn.Identity()}, "pass its result as initial"),
    ],
)
def test_a_bad_combination_is_named(options, said):
    with pytest.raises(InputError, match=said):
        register(texture((12, 12)), texture((12, 12)), **{"transform": "bspline"} | options)


def test_the_command_takes_all_of_it_from_flags_and_a_config(tmp_path):
    disc, bone = (BUMP > 0.5).astype(np.uint8), (np.hypot(ROWS - 10, COLUMNS - 10) < 5).astype(np.uint8)
    files = {"f": bent(texture(), 0 * BUMP, 2 * BUMP), "m": texture(), "a": np.roll(disc, -1, 1), "b": disc, "r": bone}
    for name, voxels in files.items():
        torchmi.save(Image(voxels), tmp_path / f"{name}.nii")
    (tmp_path / "c.yaml").write_text("transform: bspline\nlabels: [a.nii, b.nii]\nrigid_mask: r.nii\nalong: 1\n")
    arguments = [tmp_path / "f.nii", tmp_path / "m.nii", "-o", tmp_path / "out", "--config", tmp_path / "c.yaml"]
    assert main(["register", *map(str, arguments), "--linear", "none", "--label-weight", "0.5", "--no-report"]) == 0
    record = json.loads((tmp_path / "out" / "result.json").read_text())
    assert record["settings"].items() >= {"along": 1, "linear": "none", "label_weight": 0.5}.items()
    assert record["sources"].keys() >= {"fixed_labels", "moving_labels", "rigid_mask"}
    assert record["evidence"]["rigid_error"] < 0.1
