import itertools

import numpy as np
import pytest
from scipy import linalg

from torchmi.groups.poses import Link, centring, solve_poses, translation, without_drift
from torchmi.image import apply_matrix


def random_poses(rng, count, ndim, kind):
    poses = np.array([translation(shift) for shift in rng.normal(0, 20, (count, ndim))])
    for pose, change in zip(poses, rng.normal(0, 0.2, (count, ndim, ndim)), strict=True):
        turn = change - change.T
        logs = {"translation": 0 * turn, "rigid": turn, "similarity": turn + change[0, 0] * np.eye(ndim)}
        pose[:-1, :-1] = linalg.expm(logs.get(kind, change))
    return poses


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("kind", ["translation", "rigid", "similarity", "affine"])
def test_a_wrong_link_is_dropped_and_leaves_no_trace(kind, ndim):
    rng = np.random.default_rng(ndim)
    truth, points = random_poses(rng, 7, ndim, kind), rng.normal(0, 30, (8, ndim))
    pairs = itertools.combinations(range(6), 2)
    links = [Link(i, j, truth[j] @ np.linalg.inv(truth[i]), points, 0.2) for i, j in pairs]
    links[4] = links[4]._replace(matrix=translation(np.full(ndim, 25.0)) @ links[4].matrix, error=0.15)
    found = solve_poses(7, ndim, links, kind, 1.0)
    assert np.flatnonzero(~found.kept).tolist() == [4] and found.parts.tolist() == [0] * 6 + [1]
    np.testing.assert_allclose(found.poses[:6] @ truth[0], truth[:6], atol=1e-6)


def test_shifts_are_those_of_weighted_least_squares():
    rng, pairs = np.random.default_rng(0), list(itertools.combinations(range(5), 2))
    shifts, errors = rng.normal(0, 0.1, (len(pairs), 2)), rng.uniform(0.1, 1, len(pairs))
    links = [Link(*pair, translation(s), np.eye(2), e) for pair, s, e in zip(pairs, shifts, errors, strict=True)]
    design = np.array([np.eye(5)[j] - np.eye(5)[i] for i, j in pairs])[:, 1:]
    expected = np.linalg.lstsq(design / errors[:, None], shifts / errors[:, None])[0]
    np.testing.assert_allclose(solve_poses(5, 2, links, "translation", 2.0).poses[1:, :2, 2], expected, atol=1e-9)


@pytest.mark.parametrize("ndim", [2, 3])
def test_centred_poses_do_not_depend_on_the_world_that_they_began_in(ndim):
    rng = np.random.default_rng(0)
    *poses, change = random_poses(rng, 6, ndim, "affine")
    centres = rng.normal(0, 10, (5, ndim))
    first, second = (each @ centring(each, centres) for each in (np.array(poses), poses @ change))
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert np.linalg.det(first).prod() == pytest.approx(1)
    middles = [apply_matrix(np.linalg.inv(pose), centre) for pose, centre in zip(first, centres, strict=True)]
    np.testing.assert_allclose(np.mean(middles, 0), centres.mean(0), atol=1e-9)


def test_a_long_chain_does_not_wander_off():
    rng = np.random.default_rng(0)
    laid, walk = rng.normal(0, 5, (2000, 2)), rng.normal(0, 0.5, (2000, 2)).cumsum(0)
    chain = np.array([translation(each) for each in laid + walk - walk.mean(0)])
    errors = without_drift(chain, np.full(1999, 0.5), "translation", np.zeros(2), 100)[:, :2, 2] - laid
    assert errors.std(0).max() < walk.std(0).min() / 2
    exact = without_drift(chain, np.full(1999, 1e-6), "translation", np.zeros(2), 100)
    np.testing.assert_allclose(exact, chain, atol=0.01)
