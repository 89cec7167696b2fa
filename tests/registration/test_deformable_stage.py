import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import torchmi
from torchmi import Affine, Chain, FreeForm, Grid, Image, InputError, Rigid, jacobian_determinant, register, warp
from torchmi.cli.main import main
from torchmi.registration.deformable.folding import squeeze, unfold
from torchmi.registration.deformable.stage import fit_deformation
from torchmi.registration.register import Call


def random_layer(grid, spacing, reach, seed=0, dtype=torch.float32):
    layer = FreeForm(grid, spacing, dtype=dtype).requires_grad_(False)
    layer.weights.normal_(0, reach, generator=torch.Generator().manual_seed(seed))
    return layer


def scene(shape, voxel=1.0, remap=lambda x: (1 - torch.cos(2 * torch.pi * x)) / 2):
    """A fixed image on a turned grid, a moving one of another contrast, and the true bend and linear map."""
    ndim = len(shape)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 2.5)
    texture = torch.from_numpy((texture - texture.min()) / np.ptp(texture)).float()
    turn = Rigid(ndim).using(torch.full_like(Rigid(ndim).weights, 0.4)).matrix.numpy()
    grid = Grid(shape, turn @ np.diag([-voxel, *[voxel] * (ndim - 1), 1]))
    linear, bend = Affine.from_matrix(turn).requires_grad_(False), random_layer(grid, 24 * voxel, 3 * voxel)
    fixed = warp(Image(texture, grid), bend, padding="mirror")
    return fixed, Image(remap(texture), turn @ grid.affine), bend, linear


def prepared(fixed, moving, transform="bspline", **options):
    call = Call(transform, options)
    return call.prepare(call.read(fixed, moving))


def fit(fixed, moving, linear, fixed_mask=None, moving_mask=None, progress=lambda *_: None, **options):
    terms = prepared(fixed, moving, fixed_mask=fixed_mask, moving_mask=moving_mask, **options)
    field, _, history = fit_deformation(terms, fixed.grid, linear.requires_grad_(False), progress)
    return Chain(field, linear), history


def error_in_voxels(found, truth, grid, window=slice(8, -8)):
    points = grid.points()[(window,) * grid.ndim]
    return (found(points) - truth(points)).norm(dim=-1).mean().item() / grid.spacing.min()


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "voxel"), [((96, 110), 1.0), ((96, 110), 0.02), ((40, 44, 36), 2.0)])
def test_recovers_a_known_deformation_at_any_scale(shape, voxel):
    fixed, moving, bend, linear = scene(shape, voxel)
    shares = []
    found, history = fit(fixed, moving, linear, progress=lambda _, share: shares.append(share))
    assert error_in_voxels(linear, linear @ bend, fixed.grid) > 1.2
    assert error_in_voxels(found, linear @ bend, fixed.grid) < 0.25
    assert jacobian_determinant(found).min() > 0
    assert shares == sorted(shares) and 0.5 < shares[-1] <= 1
    assert len(shares) == sum(len(level.losses) for level in history)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["auto", "mi", "nmi", "ncc"])
def test_every_measure_is_weighed_against_the_penalty(measure):
    fixed, moving, bend, linear = scene((96, 110), remap=lambda x: 1000 * x - 500)
    with torch.no_grad():
        found, _ = fit(fixed, moving, linear, measure=measure)
    assert error_in_voxels(found, linear @ bend, fixed.grid) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("role", ["fixed", "moving"])
def test_a_mask_hides_a_misleading_region(role):
    fixed, moving, bend, linear = scene((96, 110))
    mask = torch.ones(96, 110, dtype=torch.bool)
    mask[40:62, 40:62] = False
    spoilt = fixed if role == "fixed" else moving
    spoilt.data[~mask] = spoilt.data.roll(3, 0)[~mask]
    errors = [
        error_in_voxels(fit(fixed, moving, linear, **masks)[0], linear @ bend, fixed.grid, slice(44, 58))
        for masks in ({}, {f"{role}_mask": mask})
    ]
    assert errors[1] < 0.5 < 1 < errors[0]


def lit_from_elsewhere(sign, reach):
    """Fine detail under shading that lies eight pixels off in the moving picture, and the true bend."""
    rng, grid = np.random.default_rng(0), Grid((256, 256), np.eye(3))
    detail, shading = (ndimage.gaussian_filter(rng.normal(size=grid.shape), grain) for grain in (1, 14))
    detail, shading, bend = detail / detail.std(), 3 * shading / shading.std(), random_layer(grid, 80, reach)
    fixed = np.asarray(warp(Image(detail, grid), bend, padding="mirror")) + shading
    lamp = ndimage.shift(shading, (8, 0), mode="mirror") * np.linspace(-1, 1, 256) ** (sign < 0)
    return Image(fixed, grid), Image(sign * detail + lamp, grid), bend


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_shading_does_not_draw_a_deformation_away_from_the_detail(sign):
    fixed, moving, bend = lit_from_elsewhere(sign, 1.5)
    result = register(fixed, moving, "bspline")
    before, after = (error_in_voxels(each, bend, fixed.grid) for each in (result.transform.steps[1], result.transform))
    assert after < 0.5 * before and result.status == "ok"


@pytest.mark.parametrize("shape", [(40, 40), (20, 22, 1), (5, 4)])
def test_unrelated_images_do_not_fold(shape):
    rng = np.random.default_rng(0)
    fixed, moving = (Image(ndimage.gaussian_filter(rng.random(shape), 1.5)) for _ in range(2))
    assert jacobian_determinant(fit(fixed, moving, Affine(len(shape)))[0]).min() > 0


def test_images_that_do_not_overlap_stay_put():
    fixed, moving, _, _ = scene((40, 40))
    found, _ = fit(fixed, moving, Affine.from_matrix([[1, 0, 500], [0, 1, 0], [0, 0, 1]]))
    assert not found.steps[0].weights.any()


def test_exact_jacobians_equal_autograd():
    layer = random_layer(Grid((12, 15, 9), np.diag([1.0, -2.0, 0.7, 1])), 6, 2, dtype=torch.float64)
    chain = Affine.from_matrix(np.diag([2.0, 1, 3, 1])) @ layer
    turned = Grid((9, 12, 15), layer.grid.affine[:, [2, 0, 1, 3]])
    expected = torch.autograd.functional.jacobian(chain, torch.from_numpy(turned.to_world([1, 4, 3]))).det()
    torch.testing.assert_close(jacobian_determinant(chain, turned, exact=True)[1, 4, 3], expected)


def test_a_layer_moves_to_any_finer_lattice():
    layer = random_layer((40, 50), 12, 2)
    finer = layer.refined([2.5, 4])
    assert finer.spacing.tolist() == [2.5, 4]
    assert (finer.displacement() - layer.displacement()).abs().mean() < 0.005


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([8.0, 100.0]))
def test_unfold_removes_folds_and_leaves_the_rest(seed, reach):
    layer = random_layer((200, 60), 10, 1, seed)
    layer.weights[0, 4, 4], layer.weights[0, 5, 4] = 3 * reach, -3 * reach
    before = layer.weights.clone()
    assert jacobian_determinant(layer).min() < 0
    unfold(layer)
    assert jacobian_determinant(layer).min() > 0
    assert reach > 10 or torch.equal(layer.weights[:, 12:], before[:, 12:])


@pytest.mark.parametrize("flip", [1, -1])
def test_unfold_keeps_thick_slices_from_passing_through_each_other(flip):
    def least_by_neighbours(layer):
        places = layer(layer.grid.points()).numpy()[::flip, ::flip, ::flip]
        edges = [np.diff(places, axis=axis)[:23, :23, :5] * flip for axis in range(3)]
        return np.linalg.det(np.stack(edges, -1)).min()

    layer = random_layer(Grid((24, 24, 6), np.diag([1.0, 1, 8, 1])), [4, 4, 8], 3.5)
    assert least_by_neighbours(layer) < 0
    unfold(layer)
    assert least_by_neighbours(layer) > 0 and layer.weights.std() > 1


@pytest.mark.parametrize("shape", [(9, 8), (7, 6, 5), (9, 8, 1)])
def test_the_squeezing_penalty_equals_its_dense_form(shape):
    grid = Grid(shape, np.eye(len(shape) + 1)[[1, 0, *range(2, len(shape) + 1)]] * [2.0, *[1] * len(shape)])
    layer = torchmi.Displacement(grid, dtype=torch.float64)
    layer.weights.data.normal_(generator=torch.Generator().manual_seed(0))
    values = squeeze(layer), (0.3 - jacobian_determinant(layer)).relu().square().mean()
    assert values[1] > 0
    torch.testing.assert_close(*((each, *torch.autograd.grad(each, layer.weights)) for each in values))


@pytest.mark.slow
def test_register_undoes_the_bent_brain_slice(data):
    t1, pd, bent = (
        torchmi.load(data / "itk-slices" / f"Brain{name}.png")
        for name in ("T1SliceBorder20", "ProtonDensitySliceBorder20", "ProtonDensitySliceBSplined10")
    )
    result = torchmi.register(t1, bent, "bspline")
    before, after = ((image.data.float() - pd.data).square().mean().sqrt() for image in (bent, result.warped))
    assert after < 0.3 * before
    assert torchmi.folded_share(result.transform) == 0


@pytest.fixture(scope="module")
def bent():
    """A pair of one contrast, its true map, and the result of the defaults."""
    fixed, moving, bend, linear = scene((80, 90), remap=lambda x: x)
    return fixed, moving, linear @ bend, register(fixed, moving, "bspline", initial=linear, search="none")


def test_register_finds_a_known_map_and_calls_it_sound(bent):
    fixed, _, truth, result = bent
    field, linear = result.transform.steps
    assert isinstance(field, FreeForm) and field.grid.matches(fixed.grid)
    assert error_in_voxels(result.transform, truth, fixed.grid) < 0.25 < 1 < error_in_voxels(linear, truth, fixed.grid)
    assert result.status == "ok" and result.evidence["mismatch"] < result.evidence["linear_mismatch"] / 3


@pytest.mark.parametrize("zoom", [0.5, 2.0])
def test_a_change_of_scale_costs_no_accuracy(bent, zoom):
    fixed, moving, truth, result = bent
    scale = Affine.from_matrix(np.diag([zoom, zoom, 1]))
    moving = Image(moving.data, np.diag([zoom, zoom, 1]) @ moving.affine)
    found = register(fixed, moving, "bspline", initial=np.diag([zoom, zoom, 1]) @ result.matrix, search="none")
    assert error_in_voxels(found.transform, scale @ truth, fixed.grid) < 0.25 * zoom


@pytest.mark.parametrize("measure", ["auto", "mi", "mse"])
def test_an_image_stays_on_itself(measure):
    blocks = ndimage.gaussian_filter(np.random.default_rng(0).random((64, 72)), 3)
    image = np.digitize(blocks, np.quantile(blocks, [0.3, 0.5, 0.8])).astype(np.float32)
    result = register(image, image, "bspline", measure=measure)
    assert error_in_voxels(result.transform, lambda points: points, result.fixed.grid, slice(None)) < 0.05
    assert result.status == "ok"


def test_the_two_knobs_trade_detail_for_smoothness(bent):
    fixed, moving, _, usual = bent
    sparse, stiff = (
        register(fixed, moving, "bspline", initial=usual.matrix, search="none", **knob).transform.steps[0]
        for knob in ({"control_spacing": 8}, {"smoothness": 100})
    )
    np.testing.assert_allclose([sparse.spacing, stiff.spacing], [[8, 8], [4, 4]])
    assert torchmi.diffusion_penalty(stiff) < torchmi.diffusion_penalty(usual.transform.steps[0]) / 2


@pytest.mark.parametrize(
    "options",
    [{"smoothness": -1}, {"smoothness": np.nan}, {"control_spacing": 0}, {"control_spacing": 4, "transform": "rigid"}],
)
def test_a_bad_knob_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        register(np.eye(9), np.eye(9), **{"transform": "bspline", **options})


@pytest.mark.slow
def test_a_flow_is_accurate_and_its_inverse_closes(bent):
    fixed, moving, truth, usual = bent
    result = register(fixed, moving, "velocity", initial=usual.matrix, search="none")
    assert isinstance(result.transform.steps[0], torchmi.Velocity) and result.status == "ok"
    assert error_in_voxels(result.transform, truth, fixed.grid) < 0.25
    round_trip = result.transform.inverse() @ result.transform
    assert error_in_voxels(round_trip, lambda points: points, fixed.grid, slice(None)) < 0.05


@pytest.mark.parametrize("kind", ["bspline", "velocity"])
@pytest.mark.slow
def test_a_deformation_is_taken_further_from_where_no_matrix_could_start(bent, kind, tmp_path):
    _, moving, _, usual = bent
    grid = usual.fixed.grid
    far, rest = random_layer(grid, 40, 12, seed=1), random_layer(grid, 24, 1, seed=2)
    start = usual.transform.steps[1] @ far
    fixed = warp(moving, start @ rest, grid=grid, padding="mirror")
    torchmi.save_transform(start, tmp_path / "start.tfm", grid, moving.grid)
    initial = tmp_path / "start.tfm" if kind == "bspline" else start
    result = register(fixed, moving, kind, initial=initial, levels=1)
    errors = [error_in_voxels(each, start @ rest, grid, slice(20, -20)) for each in (result.transform, start)]
    assert errors[0] < min(0.2, errors[1] / 2)
    assert kind == "velocity" or [type(step) for step in result.transform.steps] == [FreeForm, Affine]


def test_a_linear_kind_starts_from_the_nearest_matrix(bent):
    fixed, moving, truth, usual = bent
    with pytest.warns(UserWarning, match="nearest matrix"):
        result = register(fixed, moving, "affine", initial=usual, search="none")
    assert error_in_voxels(result.transform, truth, fixed.grid) < 2.5


ROWS = torch.arange(64.0)[:, None].expand(64, 64)
TRUE_WAVE = 2 * torch.sin(ROWS / 6)


@pytest.mark.parametrize(
    ("field", "reason"),
    [
        (TRUE_WAVE, None),
        (0 * ROWS, "no better"),
        (TRUE_WAVE - 2 * ROWS.clamp(30, 33) + 63, "folds"),
        (-0.9 * ROWS.clamp(20, 40) + 27, "shrinks"),
    ],
)
def test_a_predicted_deformation_is_judged_and_recorded(field, reason):
    moving = torch.from_numpy(ndimage.gaussian_filter(np.random.default_rng(0).random((64, 64)), 2)).float()
    fixed = warp(moving[None, None], torch.stack([TRUE_WAVE, 0 * ROWS])[None], padding="mirror")[0, 0]
    network = torch.nn.Module()
    network.forward = lambda *_: torch.stack([field, 0 * ROWS])[None]
    result = register(fixed, moving, model=network)
    assert result.settings.transform == "displacement"
    assert result.status == "ok" if reason is None else reason in result.reason


@pytest.mark.slow
def test_unrelated_images_are_doubtful():
    first, second = ndimage.gaussian_filter(np.random.default_rng(0).random((2, 96, 96)), (0, 2, 2))
    assert register(first, second, "bspline").status == "doubtful"


@pytest.mark.slow
def test_the_report_shows_the_grid_and_the_volumes(bent):
    result = bent[-1]
    titles = {axes.get_title(): axes for axes in result.report().axes}
    assert len(titles["deformed grid"].collections[0].get_segments()) > 20
    (volumes,) = (title for title in titles if title.startswith("Jacobian"))
    assert float(volumes.split()[-1]) == pytest.approx(result.evidence["greatest_volume"], abs=0.1)


@pytest.mark.slow
def test_the_command_takes_the_knobs_and_goes_on_from_a_folder(bent, tmp_path, monkeypatch):
    fixed, moving, truth, result = bent
    monkeypatch.chdir(tmp_path)
    torchmi.save(fixed, "fixed.nrrd")
    torchmi.save(moving, "moving.nrrd")
    result.save("first", report=False)
    flags = "--transform velocity --control-spacing 8 --smoothness 2 --initial first --no-report"
    assert main(f"register fixed.nrrd moving.nrrd -o second {flags}".split()) == 0
    recorded = json.loads((tmp_path / "second" / "result.json").read_text())["settings"]
    assert [recorded[name] for name in ("transform", "control_spacing", "smoothness")] == ["velocity", 8, 2]
    assert error_in_voxels(torchmi.load_transform("second"), truth, fixed.grid) < 0.25
