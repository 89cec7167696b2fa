import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from torchmi.registration.engine.increments import FREEDOMS, PoseIncrements
from torchmi.transforms.homography import scaled_at

KINDS = {name: freedom.layer for name, freedom in FREEDOMS.items()}
CENTRE, RADIUS = np.array([40.0, -700.0, 15.0]), 60.0


def motions_and_parameters(kind, ndim, seed):
    assume(kind != "projective" or ndim == 2)
    layer = KINDS[kind](ndim, CENTRE[:ndim], RADIUS)
    motions = PoseIncrements.of(layer)
    return layer, motions, np.random.default_rng(seed).uniform(-20, 20, (2, len(motions)))


@pytest.mark.parametrize("kind", KINDS)
@given(ndim=st.integers(2, 3), seed=st.integers(0, 999))
def test_a_large_motion_stays_within_its_kind_and_a_small_one_is_the_layers(kind, ndim, seed):
    layer, motions, parameters = motions_and_parameters(kind, ndim, seed)
    matrices = motions.matrices(parameters)
    nearest = KINDS[kind].from_matrix(matrices, CENTRE[:ndim], RADIUS).matrix.detach()
    # A homography has no scale of its own.
    np.testing.assert_allclose(scaled_at(matrices, CENTRE[:ndim]), nearest, atol=1e-6)
    small = parameters * 1e-6
    np.testing.assert_allclose(motions.matrices(small), layer.matrix_of(torch.from_numpy(small)), atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@given(ndim=st.integers(2, 3), seed=st.integers(0, 999))
def test_slopes_match_finite_differences(kind, ndim, seed):
    _, motions, parameters = motions_and_parameters(kind, ndim, seed)
    steps = 1e-3 * np.eye(len(motions))
    expected = (motions.matrices(parameters[0] + steps) - motions.matrices(parameters[0] - steps)) / 2e-3
    np.testing.assert_allclose(motions.linearise(parameters)[1][0], expected, atol=1e-6)


@pytest.mark.parametrize(("kind", "count"), [("translation", 2), ("rigid", 3), ("similarity", 4), ("affine", 6)])
def test_motions_in_a_plane_keep_its_points_in_it(kind, count):
    normal = np.array([2.0, -1.0, 2.0]) / 3
    motions = PoseIncrements.of(KINDS[kind](3, CENTRE, RADIUS)).in_plane(normal, RADIUS)
    assert len(motions) == count
    rng = np.random.default_rng(0)
    points = CENTRE + np.cross(rng.normal(0, 50, (5, 3)), normal)
    (matrix,) = motions.matrices(rng.uniform(-20, 20, (1, count)))
    moved = points @ matrix[:3, :3].T + matrix[:3, 3]
    assert np.linalg.norm(moved - points, axis=1).min() > 1
    np.testing.assert_allclose((moved - CENTRE) @ normal, 0, atol=1e-6)
