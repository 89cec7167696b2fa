import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

from torchmi import (
    Affine,
    Displacement,
    FreeForm,
    Grid,
    InputError,
    Velocity,
    bending_penalty,
    diffusion_penalty,
    folded_share,
    jacobian_determinant,
)
from torchmi.transforms.deformable import centred_grid

LAYERS = {
    "displacement": Displacement,
    "freeform": lambda grid, **options: FreeForm(grid, 5.0, **options),
    "velocity": Velocity,
}
every_layer = pytest.mark.parametrize("kind", LAYERS)
dimensions = pytest.mark.parametrize("ndim", [2, 3])


def oblique(ndim, seed=0, shear=0.0):
    random = np.random.default_rng(seed)
    affine = np.eye(ndim + 1)
    rotation = np.linalg.qr(random.normal(size=(ndim, ndim)))[0]
    affine[:-1, :-1] = rotation @ (np.diag([1.0, 1.6, 0.7][:ndim]) + shear * np.eye(ndim, k=1))
    affine[:-1, -1] = random.normal(size=ndim) * 20
    return Grid((14, 11, 17)[:ndim], affine)


def bent(kind, grid, size=1.0, batch=None, seed=0):
    layer = LAYERS[kind](grid, batch=batch, dtype=torch.float64)
    noise = np.random.default_rng(seed).normal(size=layer.weights.shape)
    noise = ndimage.gaussian_filter(noise, 4 / layer.lattice.spacing, axes=range(-grid.ndim, 0))
    layer.weights.data = torch.from_numpy(noise * size / np.abs(noise).max())
    return layer


def inside(grid, count=40, margin=0.0):
    indices = np.random.default_rng(1).uniform(margin, np.array(grid.shape) - 1 - margin, (count, grid.ndim))
    return torch.from_numpy(grid.to_world(indices))


def sampled(layer, function):
    return layer.using(function(layer.lattice.points(torch.float64)).movedim(-1, 0))


@every_layer
@dimensions
def test_layers_start_at_the_identity(kind, ndim):
    points = inside(oblique(ndim)) * 3
    assert torch.equal(LAYERS[kind](oblique(ndim))(points), points)


@pytest.mark.parametrize("kind", ["displacement", "freeform"])
@dimensions
def test_points_move_as_scipy_interpolates(kind, ndim):
    layer = bent(kind, oblique(ndim))
    points = inside(layer.grid, margin=-0.5)
    indices = layer.lattice.to_indices(points).T
    expected = [
        ndimage.map_coordinates(part, indices, order=layer.degree, prefilter=False, mode="nearest")
        for part in layer.weights.detach().numpy()
    ]
    np.testing.assert_allclose((layer(points) - points).detach().T, expected, atol=1e-10)


def test_displacement_agrees_with_simpleitk_up_to_the_edge_of_the_image():
    sitk = pytest.importorskip("SimpleITK")
    layer = bent("displacement", oblique(3), 3.0)
    field = sitk.GetImageFromArray(layer.weights.detach().numpy().T.copy(), isVector=True)
    field.SetOrigin(layer.grid.affine[:3, 3])
    field.SetSpacing(layer.grid.spacing)
    field.SetDirection((layer.grid.affine[:3, :3] / layer.grid.spacing).ravel())
    theirs, points = sitk.DisplacementFieldTransform(field), inside(layer.grid, 300, margin=-0.49)
    np.testing.assert_allclose(layer(points).detach(), [theirs.TransformPoint(p) for p in points.tolist()])


@every_layer
@dimensions
def test_dense_evaluation_equals_that_of_points(kind, ndim):
    own = oblique(ndim)
    layer = bent(kind, own, batch=2)
    for grid in (own, centred_grid(own, [9] * ndim, [3.0, -0.7, 1.0][:ndim]), oblique(ndim, seed=3)):
        points = grid.points(torch.float64)[None]
        torch.testing.assert_close(layer.displacement(grid), (layer(points) - points).movedim(-1, 1))


@every_layer
def test_a_batch_equals_its_members(kind):
    layer = bent(kind, oblique(2), batch=3)
    points = inside(layer.grid, 12).reshape(3, 4, 2)
    members = [layer.using(weights)(own) for weights, own in zip(layer.weights, points, strict=True)]
    torch.testing.assert_close(layer(points), torch.stack(members))
    with pytest.raises(InputError, match="batch of 3"):
        layer(points[:2])


@given(st.integers(2, 3), st.floats(2.0, 30.0))
def test_refining_keeps_the_map(ndim, spacing):
    layer = FreeForm(oblique(ndim), spacing, dtype=torch.float64)
    layer.weights.data.normal_(generator=torch.Generator().manual_seed(0))
    finer, points = layer.refined().refined(), inside(layer.grid, margin=-5)
    np.testing.assert_allclose(finer.spacing, spacing / 4)
    torch.testing.assert_close(finer(points), layer(points))


@dimensions
def test_a_linear_velocity_flows_to_the_matrix_exponential(ndim):
    grid = oblique(ndim)
    generator = torch.from_numpy(np.random.default_rng(0).normal(size=(ndim, ndim)) * 0.1)
    centre, points = torch.from_numpy(grid.centre), inside(grid, margin=4)
    flow = sampled(Velocity(grid, steps=10), lambda x: (x - centre) @ generator.T)
    expected = (points - centre).numpy() @ linalg.expm(generator.numpy()).T + grid.centre
    np.testing.assert_allclose(flow(points), expected, atol=1e-3)


@every_layer
@dimensions
def test_inverse_undoes_and_follows_the_parameters(kind, ndim):
    layer = bent(kind, oblique(ndim), batch=2)
    inverse, points = layer.inverse(), inside(layer.grid, margin=2)[None]
    layer.weights.data *= 2
    assert (layer(points) - points).abs().max() > 0.5
    assert (layer(inverse(points)) - points).abs().max() < (0.05 if kind == "velocity" else 2e-4)


@pytest.mark.parametrize("scale", [0.15, 3.5])
def test_iteration_inverts_strong_compression_and_stretch(scale):
    layer = sampled(Displacement((41, 41)), lambda x: (scale - 1) * (x - 20))
    points = inside(layer.grid, margin=12)
    torch.testing.assert_close(layer.inverse()(layer(points)), points, atol=2e-3, rtol=0)


@every_layer
def test_gradients(kind):
    layer = bent(kind, Grid((5, 4), oblique(2).affine))
    points = inside(layer.grid, 3, margin=1).requires_grad_()
    assert torch.autograd.gradcheck(lambda w, x: layer.using(w)(x), (layer.weights, points))
    # The round trip is the identity, so the inverse's gradient must cancel the layer's.
    if kind != "velocity":
        by_weights, by_points = torch.autograd.grad(layer(layer.inverse()(points)).sum(), (layer.weights, points))
        assert by_weights.abs().max() < 1e-9
        torch.testing.assert_close(by_points, torch.ones_like(points))


@every_layer
@given(ndim=st.integers(2, 3), seed=st.integers(0, 99), shear=st.sampled_from([0.0, 0.4]))
def test_penalties_of_an_affine_field(kind, ndim, seed, shear):
    matrix = torch.from_numpy(np.random.default_rng(seed).normal(size=(ndim, ndim)))
    layer = sampled(LAYERS[kind](oblique(ndim, seed, shear)), lambda x: x @ matrix.T + 3)
    assert diffusion_penalty(layer).item() == pytest.approx(matrix.square().sum().item())
    assert abs(bending_penalty(layer)) < 1e-18


@every_layer
@given(ndim=st.integers(2, 3), seed=st.integers(0, 99), shear=st.sampled_from([0.0, 0.4]))
def test_bending_of_a_quadratic_field(kind, ndim, seed, shear):
    hessians = torch.from_numpy(np.random.default_rng(seed).normal(size=(ndim,) * 3))
    hessians = hessians + hessians.mT
    layer = LAYERS[kind](oblique(ndim, seed, shear))
    layer = sampled(layer, lambda x: torch.einsum("cij,...i,...j->...c", hessians, x, x) / 2)
    assert bending_penalty(layer).item() == pytest.approx(hessians.square().sum().item())


def test_a_checkerboard_bends_and_its_units_are_millimetres():
    board = torch.zeros(1, 2, 8, 8)
    board[0, 0] = (-1.0) ** (torch.arange(8)[:, None] + torch.arange(8))
    assert bending_penalty(board) == 4 * 16
    coarse = Grid((8, 8), np.diag([2.0, 2.0, 1.0]))
    assert bending_penalty(board, coarse) == 16
    assert diffusion_penalty(board, coarse) == diffusion_penalty(board) == 8


def test_free_form_penalties_are_those_of_its_dense_field():
    layer = bent("freeform", Grid((200, 160), np.diag([0.1, 0.125, 1.0])))
    for penalty in (diffusion_penalty, bending_penalty):
        assert penalty(layer).item() == pytest.approx(
            penalty(layer.displacement()[None] / torch.tensor([0.1, 0.125])[:, None, None], layer.grid).item(),
            rel=0.03,
        )


@dimensions
def test_jacobian_of_an_affine_map_is_its_determinant(ndim):
    matrix = np.eye(ndim + 1)
    matrix[:-1] += np.random.default_rng(0).normal(size=(ndim, ndim + 1)) * 0.2
    chain = Affine.from_matrix(matrix) @ Displacement(oblique(ndim, shear=0.3))
    np.testing.assert_allclose(jacobian_determinant(chain).detach(), np.linalg.det(matrix), atol=1e-4)


def test_folded_share_counts_a_mirrored_band():
    field = torch.zeros(2, 2, 20, 6)
    field[0, 0] = -3.0 * torch.arange(20.0).clamp(5, 9)[:, None]
    assert folded_share(field).item() == pytest.approx(5 / 40)


def test_a_velocity_that_would_fold_as_a_displacement_does_not():
    flow = bent("velocity", Grid((40, 40), np.eye(3)), size=10.0)
    assert folded_share(flow.weights[None]) > 0.01
    assert folded_share(flow) == 0


@every_layer
def test_one_slice_and_autocast(kind):
    layer = bent(kind, Grid((9, 8, 1), np.eye(4))).float()
    expected = layer.displacement(), bending_penalty(layer), jacobian_determinant(layer)
    assert all(value.isfinite().all() for value in expected)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer.displacement(), bending_penalty(layer), jacobian_determinant(layer)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FreeForm((8, 8), 0), "spacing"),
        (lambda: FreeForm((8, 8), [1, 2, 3]), "spacing"),
        (lambda: Velocity((8, 8)).using(torch.zeros(8, 8, 2)), r"\(2, 8, 8\)"),
        (lambda: Displacement((8, 8))(torch.zeros(3)), "2-D"),
        (lambda: bending_penalty(torch.zeros(1, 8, 8, 2)), "displacement is"),
        (lambda: folded_share(Affine(2)), "no grid"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("kind", [FreeForm, Displacement])
def test_higher_derivatives_through_an_inverse(kind):
    generator = torch.Generator().manual_seed(0)
    layer = kind((7, 8), *([4] if kind is FreeForm else []), batch=2, dtype=torch.float64)
    weights, direction = 0.1 * torch.randn(2, *layer.weights.shape, dtype=torch.float64, generator=generator)
    points = torch.tensor([[[1.5, 2.4], [4.6, 4.4]]], dtype=torch.float64)

    def derivatives(at):
        """The first three along a line through the weights and the points."""
        at = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        found = [layer.using(weights + at * direction).inverse()(points + 0.2 * at).sum()]
        for _ in range(3):
            found += torch.autograd.grad(found[-1], at, create_graph=True)
        return torch.stack(found).detach()

    torch.testing.assert_close(derivatives(0)[1:], (derivatives(0.1) - derivatives(-0.1))[:-1] / 0.2, rtol=0.02, atol=0)
