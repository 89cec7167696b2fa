import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from torchmi import Affine, Grid, InputError, Rigid, Similarity, Translation
from torchmi.transforms.rotation import rotation_matrix, rotation_vector

kinds = st.sampled_from([Translation, Rigid, Similarity, Affine])
dimensions = st.sampled_from([2, 3])
seeds = st.integers(0, 10**6)


def random_layer(kind, ndim, seed, batch=None):
    rng = np.random.default_rng(seed)
    layer = kind(ndim, rng.normal(0, 50, ndim), 60.0, batch=batch)
    layer.weights.data = torch.tensor(rng.uniform(-15, 15, layer.weights.shape))
    return layer


@given(seeds, st.sampled_from([0, 1e-9, 0.0099, 0.0101, 1, np.pi / 2, np.pi]))
def test_rotations_match_scipy_at_every_angle(seed, angle):
    axis = Rotation.random(random_state=seed).apply([1, 0, 0])
    expected = Rotation.from_rotvec(axis * angle).as_matrix()
    np.testing.assert_allclose(rotation_matrix(torch.tensor(axis * angle)), expected, atol=1e-14)
    np.testing.assert_allclose(Rotation.from_rotvec(rotation_vector(expected)).as_matrix(), expected, atol=1e-14)


@pytest.mark.parametrize("vector", [[0, 0, 0], [0, np.pi / 2, 0], [np.pi, 0, 0]])
def test_no_orientation_loses_a_degree_of_freedom(vector):
    vector = torch.tensor(vector, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(rotation_matrix, vector) and torch.autograd.gradgradcheck(rotation_matrix, vector)
    jacobian = torch.autograd.functional.jacobian(rotation_matrix, vector).reshape(9, 3)
    assert torch.linalg.svdvals(jacobian).min() > 0.8


@given(kinds, kinds, dimensions, seeds)
def test_inverses_and_products(first_kind, second_kind, ndim, seed):
    first, second = random_layer(first_kind, ndim, seed), random_layer(second_kind, ndim, seed + 1, batch=3)
    points = torch.tensor(np.random.default_rng(seed).normal(0, 80, (1, 5, ndim)))
    moved = (second @ first)(points)
    assert moved.shape == (3, 5, ndim)
    torch.testing.assert_close(moved, second(first(points)))
    torch.testing.assert_close(moved[2], second.using(second.weights[2])(first(points[0])))
    torch.testing.assert_close((second @ first).inverse()(moved), points.expand(3, -1, -1))


@given(kinds, dimensions, seeds)
def test_a_matrix_survives_any_change_of_centre(kind, ndim, seed):
    matrix = random_layer(kind, ndim, seed, batch=2).matrix
    layer = kind.from_matrix(matrix.detach())
    torch.testing.assert_close(layer.matrix, matrix)
    grid = Grid((30,) * ndim, np.diag([2.0] * ndim + [1]))
    layer.anchor(grid)
    torch.testing.assert_close(layer.matrix, matrix)
    assert layer.centre.tolist() == [29] * ndim


def test_weights_are_millimetres_at_the_radius():
    turn = Rigid(3, [10, 0, 0], radius=50).using(torch.tensor([0, 0, 2, 0, 0, 0.01], dtype=torch.float64))
    np.testing.assert_allclose(turn(torch.tensor([[10.0, 0, 0], [60, 0, 0]])), [[10, 0, 2], [60, 0.01, 2]], atol=1e-5)


def test_passed_in_weights_get_the_gradient_and_leave_the_layer_alone():
    layer, predicted = Affine(2), torch.zeros(4, 6, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        moved = layer.using(predicted)(torch.full((1, 1, 2), 1001.0))
    assert moved.unique().tolist() == [1001]
    moved.sum().backward()
    assert predicted.grad[0].tolist() == [1, 1, 1001, 1001, 1001, 1001]
    assert layer.weights.grad is None and layer.weights.shape == (6,)


def test_passed_in_weights_compile_as_one_graph():
    layer, weights, points = Rigid(3), torch.rand(2, 6), torch.rand(2, 5, 3)
    # torch 2.5 cannot trace the copying of a module, and runs that step eagerly.
    whole = torch.__version__ >= "2.6"
    compiled = torch.compile(lambda weights: layer.using(weights)(points), fullgraph=whole, backend="eager")
    torch.testing.assert_close(compiled(weights), layer.using(weights)(points))


def test_misuse_is_named():
    for call, message in [
        (lambda: Rigid(4), "not 4-D"),
        (lambda: Rigid(3, [0, 0]), "3 coordinates"),
        (lambda: Rigid(3).using(torch.zeros(5)), r"\(B, 6\)"),
        (lambda: Rigid(3)(torch.zeros(7, 2)), r"\(7, 2\)"),
        (lambda: Rigid(3, batch=2)(torch.zeros(7, 3)), "batch of 2"),
        (lambda: Rigid(3) @ Rigid(2), r"\[2, 3\]"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
