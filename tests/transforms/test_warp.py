import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.pairwise import each_once
from torchmi import Affine, Displacement, FreeForm, Grid, Image, InputError, Rigid, Translation, Warp, warp

PADDINGS = ["zeros", "border", "mirror", -7.0]
each_example = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def pair(shape, batch=2, channels=2, reach=2.0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    moving = torch.rand(batch, channels, *shape, generator=generator, dtype=dtype)
    return moving, reach * torch.randn(batch, len(shape), *shape, generator=generator, dtype=dtype)


@each_example
@given(
    st.lists(st.sampled_from([1, 2, 5, 19]), min_size=1, max_size=3),
    st.sampled_from([1, 3]),
    st.sampled_from(PADDINGS),
)
def test_matches_scipy(implementation, shape, degree, padding):
    moving, displacement = pair(shape)
    warped, mask = Warp(degree, padding=padding, return_mask=True)(moving, displacement)
    last = np.reshape(shape, (-1, *[1] * len(shape))) - 1
    for item, channel in np.ndindex(2, 2):
        at = np.indices(shape) + displacement[item].numpy()
        in_view = ((at >= -0.5) & (at < last + 0.5)).all(0)
        at = at.clip(0, last) if padding == "border" else at
        expected = ndimage.map_coordinates(moving[item, channel], at, order=degree, mode="mirror")
        if padding not in ("border", "mirror"):
            expected[~in_view] = 0 if padding == "zeros" else padding
        np.testing.assert_allclose(warped[item, channel], expected, atol=1e-10)
        np.testing.assert_array_equal(mask[item, 0], in_view)


@pytest.mark.parametrize("labels", [False, True])
def test_reproduces_simpleitk_between_oblique_grids(implementation, labels):
    sitk = pytest.importorskip("SimpleITK")
    rng = np.random.default_rng(0)

    def placed(shape, spacing):
        pose = Rigid(3).using(torch.from_numpy(rng.normal(0, 0.4, 6))).matrix.numpy()
        image = Image(rng.random(shape), pose @ np.diag([*spacing, 1.0]))
        twin = sitk.GetImageFromArray(image.data.numpy().T)
        twin.SetSpacing(spacing), twin.SetOrigin(pose[:3, 3]), twin.SetDirection(pose[:3, :3].ravel())
        return image, twin

    (moving, itk_moving), (fixed, itk_fixed) = (
        placed((21, 24, 20), (1, 1.5, 2)),
        placed((14, 15, 16), (2, 2, 1)),
    )
    transform = Affine(3).using(torch.from_numpy(rng.normal(0, 0.1, 12)))
    matrix = transform.matrix.numpy()
    twin = sitk.AffineTransform(matrix[:3, :3].ravel(), matrix[:3, 3])
    interpolator = sitk.sitkNearestNeighbor if labels else sitk.sitkBSpline
    expected = sitk.GetArrayFromImage(sitk.Resample(itk_moving, itk_fixed, twin, interpolator)).T
    warped, mask = warp(moving, transform, grid=fixed.grid, labels=labels, return_mask=True)
    assert warped.grid is fixed.grid and 0.1 < np.mean(mask) < 0.9
    np.testing.assert_allclose(warped, expected, atol=1e-8)
    np.testing.assert_array_equal(mask, expected != 0)


@pytest.mark.parametrize(
    ("shape", "degree", "padding"),
    each_once([*[(6, 1)] * 6, (1,), (1, 2, 9), (4, 5, 6)], [*range(6), 3, 3, 1], PADDINGS),
)
def test_zero_displacement_returns_the_image(implementation, shape, degree, padding):
    moving, displacement = pair(shape, reach=0)
    warped, mask = warp(moving, displacement, degree, padding=padding, return_mask=True)
    torch.testing.assert_close(warped, moving, atol=0 if degree < 2 else 1e-12, rtol=0)
    assert mask.all()


def test_a_transform_equals_its_displacement_on_any_grid(implementation):
    image = Image(pair((12, 14))[0][0, 0], [[0, 2, 5], [1.5, 0, -3], [0, 0, 1]])
    grid = Grid((9, 10), [[2, 0.3, 6], [0, 1.5, -2], [0, 0, 1]])
    bend = FreeForm(grid, 8, dtype=torch.float64)
    bend = bend.using(pair(bend.lattice.shape)[1][0])
    rigid = Rigid(2, grid.centre).using(torch.tensor([1.0, -2.0, 0.2], dtype=torch.float64))
    for transform in (rigid, bend, rigid @ bend):
        moved = transform(grid.points(torch.float64)).numpy()
        voxels = torch.from_numpy(np.moveaxis(grid.to_indices(moved), -1, 0) - np.indices(grid.shape))
        at = np.moveaxis(image.grid.to_indices(moved), -1, 0)
        for given_as in (transform, voxels[None]):
            warped = warp(image, given_as, grid=grid, padding="mirror")
            np.testing.assert_allclose(warped, ndimage.map_coordinates(image.data, at, mode="mirror"), atol=1e-9)


def test_a_large_image_is_transformed_in_slabs_without_seams():
    moving = pair((1100, 600), 1, 1)[0]
    shift = Displacement((2, 2)).using(torch.ones(2, 2, 2))
    torch.testing.assert_close(warp(moving, shift, 1)[..., :-1, :-1], moving[..., 1:, 1:])


def test_a_batch_of_one_serves_the_other_side_and_a_series_keeps_its_volumes():
    moving, displacement = pair((5, 6))
    torch.testing.assert_close(warp(moving[:1], displacement)[1], warp(moving[:1], displacement[1:])[0])
    torch.testing.assert_close(warp(moving, displacement[:1])[1], warp(moving[1:], displacement[:1])[0])
    shifts = Translation(2).using(torch.tensor([[1.0, 0], [0, 2]]))
    torch.testing.assert_close(warp(moving, shifts)[1, :, :, :-2], moving[1, :, :, 2:])
    series = Image(moving[0].movedim(0, -1), np.eye(3))
    torch.testing.assert_close(warp(series, displacement[:1]).data, warp(moving, displacement)[0].movedim(0, -1))
    assert warp(moving[:0], displacement[:0]).shape == (0, 2, 5, 6)


@pytest.mark.parametrize(
    "dtype", ["bool", "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float64"]
)
def test_labels_are_exact_in_their_own_dtype(implementation, dtype):
    top = {"bool": True, "float64": 2.0**53}.get(dtype) or np.iinfo(dtype).max
    labels = np.array([[[top, top - 1, top, 0]]], dtype)
    shift = torch.full((1, 1, 4), 0.6)
    for fill in (0, top):
        warped = warp(torch.from_numpy(labels), shift, labels=True, padding=fill).numpy()
        assert warped.dtype == dtype
        assert warped[0, 0].tolist() == [*labels[0, 0, 1:].tolist(), fill]


# Each padding meets NaN, an infinity, and a finite number that overflows an index.
@pytest.mark.parametrize(
    ("wild", "padding"),
    [
        case
        for wild in ([np.nan], [np.inf, -np.inf], [1e30, 2.0**31, -1e30, 2.0**63])
        for case in each_once(wild, PADDINGS)
    ],
)
def test_a_wild_coordinate_affects_its_own_voxel_only(implementation, wild, padding):
    moving, displacement = pair((4, 5, 6), 1, 1)
    expected = warp(moving, displacement, padding=padding)
    displacement[0, 1, 2, 2, 2] = wild
    moving.requires_grad_(), displacement.requires_grad_()
    warped, mask = warp(moving, displacement, padding=padding, return_mask=True)
    odd = warped[0, 0, 2, 2, 2].item()
    assert np.isnan(odd) == (np.isnan(wild) or (padding == "mirror" and np.isinf(wild)))
    assert not mask[0, 0, 2, 2, 2]
    expected[0, 0, 2, 2, 2] = odd
    torch.testing.assert_close(warped, expected, equal_nan=True)
    warped.backward(torch.ones_like(warped))
    assert moving.grad.isfinite().all() and displacement.grad.isfinite().all()
    labels = warp(torch.full((1, 1, 4, 5, 6), 3), displacement, labels=True, padding=padding)
    assert set(labels.unique().tolist()) <= {3, 0, padding}


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_a_bad_voxel_moves_without_spreading(implementation, degree):
    moving, displacement = pair((7, 8), reach=0)
    moving[0, 0, 3, 3], moving[0, 1, 5, 5] = torch.nan, torch.inf
    warped = warp(moving, (displacement + 1).requires_grad_(), degree)
    torch.testing.assert_close(warped[..., :-1, :-1], moving[..., 1:, 1:], equal_nan=True)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("shape", [(60,), (30, 33), (1, 9, 20)])
def test_a_void_leaves_no_trace_in_a_flat_image(monkeypatch, shape, degree):
    monkeypatch.setenv("TORCHMI_KERNELS", "portable")
    chance, displacement = pair(shape, channels=3)
    levels = torch.tensor([1000.0, -3, torch.nan]).view(3, *[1] * len(shape))
    moving = levels.expand_as(chance).masked_fill(chance < 0.3, torch.nan).masked_fill(chance > 0.95, torch.inf)
    moving[..., 2:-2][..., :25] = torch.nan
    warped, nearest = (warp(moving, displacement, each, padding="mirror") for each in (degree, 0))
    assert nearest[:, :2].isfinite().any() and nearest.isinf().any()
    torch.testing.assert_close(warped, nearest, rtol=1e-5, atol=0, equal_nan=True)


@pytest.mark.parametrize("degree", [1, 3])
def test_the_rim_of_a_void_follows_its_own_side(degree):
    moving = torch.tensor([100.0, torch.nan, 900]).repeat_interleave(20).expand(1, 1, 8, -1)
    for shift in (-0.45, 0.45):
        torch.testing.assert_close(
            warp(moving, torch.full((1, 2, 8, 60), shift), degree), moving, rtol=0, atol=0.02, equal_nan=True
        )


@pytest.mark.parametrize("degree", [1, 3])
def test_derivatives_beside_a_void_are_exact(degree):
    moving, displacement = pair((4, 5), batch=1, reach=0.3)
    moving[0, 0, 1:3, 2] = moving[0, 1] = torch.nan

    def known(*leaves):
        warped = warp(*leaves, degree, padding="mirror")
        return warped[warped.isfinite()]

    leaves = moving.requires_grad_(), displacement.requires_grad_()
    assert torch.autograd.gradcheck(known, leaves) and torch.autograd.gradgradcheck(known, leaves, fast_mode=True)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_does_not_round_the_coordinates(implementation, half):
    moving = (torch.arange(5000) % 2).to(half).expand(1, 1, 2, -1)
    displacement = torch.tensor([0, 0.25], dtype=half).view(1, 2, 1, 1).expand(1, 2, 2, 5000)
    expected = 0.25 + moving.float() / 2
    with torch.autocast("cpu", half):
        for shift in (displacement, Translation(2).using(torch.tensor([0, 0.25], dtype=half))):
            torch.testing.assert_close(warp(moving, shift, 1), expected)
    torch.testing.assert_close(warp(moving, displacement, 1), expected.to(half))


def test_strided_channels_last_and_integer_inputs(implementation):
    moving, displacement = pair((6, 7), dtype=torch.float32)
    moving = (moving * 200).round()
    expected = warp(moving, displacement, 1)
    strided = displacement.mT.contiguous().mT
    for variant in (moving.to(memory_format=torch.channels_last), moving.mT.contiguous().mT, moving.byte()):
        assert torch.equal(warp(variant, strided, 1), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transform": torch.zeros(2, 5, 6, 2)}, r"\(B, 2, 5, 6\), not \(2, 5, 6, 2\)"),
        ({"transform": torch.zeros(3, 2, 5, 6)}, "batch of 2 images with a batch of 3"),
        ({"transform": Rigid(3)}, "2-D image.*3-D transform"),
        ({"transform": np.eye(3)}, "ndarray"),
        ({"moving": torch.zeros(5, 6)}, r"not \(5, 6\)"),
        ({"moving": Image(torch.zeros(5, 6))}, "one Image with a batch of 2"),
        ({"degree": 6}, "not 6"),
        ({"padding": "reflection"}, "zeros, border, mirror or a number, not 'reflection'"),
        ({"grid": Grid((4, 4, 4), np.eye(4))}, r"\(4, 4, 4\)"),
        ({"moving": torch.zeros(2, 1, 5, 6, dtype=torch.uint8), "labels": True, "padding": -1}, "uint8.*-1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        warp(**{"moving": torch.zeros(2, 1, 5, 6), "transform": torch.zeros(2, 2, 5, 6), **change})
