"""From the links between pairs of images to one pose for each, by robust least squares.

A pose is a (D+1, D+1) matrix from the common world to an image's own.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

_REWEIGHTINGS, _STEPS = 12, 3
# A link breaks its loops if it is missed by so many times what the usual link is.
_USUAL_MISSES = 6


class Link(NamedTuple):
    """What registering two images found.

    Args:
        first, second: their indices.
        matrix: from the first one's world to the second's.
        points: (P, D) in the first one's world, spread as what they share is. All links have as many.
        error: its expected error there, in world units.
    """

    first: int
    second: int
    matrix: np.ndarray
    points: np.ndarray
    error: float


class Solution(NamedTuple):
    """The poses of N images under L links.

    Args:
        poses: (N, D+1, D+1). Each part has a world of its own, which is that of its first image.
        parts: (N,) numbers the sets of images that the kept links join.
        misses: (L,) the root-mean-square distance between each link and the poses.
        kept: (L,) false for a link that breaks loops.
    """

    poses: np.ndarray
    parts: np.ndarray
    misses: np.ndarray
    kept: np.ndarray


def solve_poses(count: int, ndim: int, links: Sequence[Link], kind: str, tolerance: float) -> Solution:
    """The poses of a linear `kind` that agree best with the links. One within `tolerance` is never dropped."""
    poses = np.tile(np.eye(ndim + 1), (count, 1, 1))
    if not links:
        return Solution(poses, np.arange(count), np.zeros(0), np.zeros(0, bool))
    graph = _Graph(count, links, _generators(kind, ndim))
    weights = np.array([link.error for link in links]) ** -2.0
    poses = graph.improved(graph.along_tree(weights), weights)
    for step in range(_REWEIGHTINGS):
        if (misses := graph.misses(poses)).max() < tolerance / 2:
            break
        # First towards the least absolute misses, which have one optimum; then far ones lose all their pull.
        power = 0.5 if step < _REWEIGHTINGS // 2 else 1.0
        poses = graph.improved(poses, weights / (1 + (4 * misses / tolerance) ** 2) ** power)
    misses = graph.misses(poses)
    kept = misses <= max(tolerance, _USUAL_MISSES * np.median(misses))
    poses = graph.along_tree(weights * kept)
    for _ in range(_STEPS):
        poses = graph.improved(poses, weights * kept)
    return Solution(poses, parts_of(count, graph.ends[kept]), graph.misses(poses), kept)


def parts_of(count: int, pairs: Sequence[tuple[int, int]] | np.ndarray) -> np.ndarray:
    """(count,) numbers the sets of images that pairs join, from the largest down.

    >>> parts_of(4, [(1, 3)]).tolist()
    [1, 0, 2, 0]
    """
    first, second = np.reshape(pairs, (-1, 2)).astype(int).T
    parts = csgraph.connected_components(sparse.coo_matrix((np.ones(len(first)), (first, second)), (count, count)))[1]
    return np.argsort(np.argsort(-np.bincount(parts), kind="stable"))[parts]


def centring(poses: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The change of the common world, `poses @ centring`, after which the poses do nothing on average.

    They then neither stretch nor turn, and the mean of the images' (N, D) `centres` stays where it is.
    """
    linears, ndim = poses[:, :-1, :-1], poses.shape[-1] - 1
    change = np.eye(ndim)
    for _ in range(2 * _STEPS):
        _, scales, axes = np.linalg.svd(linears @ change)
        change = change @ linalg.expm(-(axes.mT * np.log(scales)[:, None] @ axes).mean(0))
    left, _, right = np.linalg.svd((linears @ change).mean(0))
    left[:, -1] *= np.linalg.det(left @ right)
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = change @ (left @ right).T
    middle = np.linalg.solve(linears, (centres - poses[:, :-1, -1])[..., None]).mean(0)[:, 0]
    matrix[:-1, -1] = middle - matrix[:-1, :-1] @ centres.mean(0)
    return matrix


def without_drift(poses: np.ndarray, errors: np.ndarray, kind: str, centre: np.ndarray, radius: float) -> np.ndarray:
    """A chain's centred poses, less the slow change that its N - 1 links' `errors` explain better than chance does.

    The errors add up along a chain, while each image was laid down afresh. This is the most probable split of the two.
    """
    ndim = len(centre)
    frame = translation(centre) @ np.diag([*[radius] * ndim, 1.0])
    generators = _generators(kind, ndim)
    moves = (np.linalg.inv(frame) @ poses @ frame - np.eye(ndim + 1)).reshape(len(poses), -1)
    moves = moves @ np.linalg.pinv(generators.reshape(len(generators), -1))
    moves -= moves.mean(0)
    steps = sparse.diags([-radius / errors, radius / errors], [0, 1], (len(errors), len(poses)))
    drifts = [spsolve((each.var() * steps.T @ steps + sparse.eye(len(poses))).tocsc(), each) for each in moves.T]
    return poses @ frame @ linalg.expm(-np.tensordot(np.transpose(drifts), generators, 1)) @ np.linalg.inv(frame)


def translation(shift: np.ndarray) -> np.ndarray:
    """The matrix that adds a (D,) shift."""
    matrix = np.eye(len(shift) + 1)
    matrix[:-1, -1] = shift
    return matrix


def _generators(kind: str, ndim: int) -> np.ndarray:
    """(K, D+1, D+1) matrices whose exponentials make up a kind of transform."""
    entry = np.eye((ndim + 1) ** 2).reshape((ndim + 1,) * 4)
    turns = [entry[i, j] - entry[j, i] for i, j in itertools.combinations(range(ndim), 2)]
    more = {
        "translation": [],
        "rigid": turns,
        "similarity": [*turns, sum(entry[i, i] for i in range(ndim))],
        "affine": [entry[i, j] for i, j in np.ndindex(ndim, ndim)],
    }
    return np.array([*entry[:ndim, ndim], *more[kind]])


class _Graph:
    """Misses are measured in each link's second image, so that nothing is gained by shrinking the common world."""

    def __init__(self, count: int, links: Sequence[Link], generators: np.ndarray) -> None:
        self.count, self.generators = count, generators
        self.ends = np.array([link[:2] for link in links])
        self.matrices = np.array([link.matrix for link in links])
        self.points = np.array([np.vstack([link.points.T, np.ones(len(link.points))]) for link in links])

    def along_tree(self, weights: np.ndarray) -> np.ndarray:
        """The poses that meet the heaviest links which close no loop."""
        used = np.flatnonzero(weights)
        costs = sparse.coo_matrix((weights.max() / weights[used], tuple(self.ends[used].T)), (self.count,) * 2)
        tree, index_of = csgraph.minimum_spanning_tree(costs), {tuple(self.ends[i]): i for i in used}
        poses = np.tile(np.eye(self.matrices.shape[-1]), (self.count, 1, 1))
        _, roots, sizes = np.unique(parts_of(self.count, self.ends[used]), return_index=True, return_counts=True)
        for root in roots[sizes > 1]:
            order, parents = csgraph.breadth_first_order(tree, root, directed=False)
            for parent, child in zip(parents[order[1:]], order[1:], strict=True):
                if (parent, child) in index_of:
                    poses[child] = self.matrices[index_of[parent, child]] @ poses[parent]
                else:
                    poses[child] = np.linalg.solve(self.matrices[index_of[child, parent]], poses[parent])
        return poses

    def misses(self, poses: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(self._gaps(poses)[0]).sum(1).mean(1))

    def improved(self, poses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """One Gauss-Newton step, in which the first image of each part stays."""
        size, links = len(self.generators), len(self.ends)
        gaps, common = self._gaps(poses)
        slopes = (poses[self.ends[:, 1], None] @ self.generators @ common[:, None]).reshape(links, size, -1)
        weighted = slopes * (weights / weights.max())[:, None, None]
        curvature = sparse.bsr_matrix((weighted @ slopes.mT, np.arange(links), np.arange(links + 1)))
        signs = np.tile([-1.0, 1.0], links), (np.arange(links).repeat(2), self.ends.ravel())
        roots = np.unique(parts_of(self.count, self.ends[weights > 0]), return_index=True)[1]
        free = np.setdiff1d(np.arange(self.count), roots)
        incidence = sparse.kron(sparse.csc_matrix(signs, (links, self.count))[:, free], sparse.eye(size), "csr")
        pulls = incidence.T @ (weighted @ gaps.reshape(links, -1, 1)).ravel()
        steps = spsolve((incidence.T @ curvature @ incidence).tocsc(), -pulls).reshape(-1, size)
        poses = poses.copy()
        poses[free] = poses[free] @ linalg.expm(np.tensordot(steps, self.generators, 1))
        return poses

    def _gaps(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(L, D+1, P): from where each link sends its points to where the poses do, and those in the common world."""
        common = np.linalg.solve(poses[self.ends[:, 0]], self.points)
        return poses[self.ends[:, 1]] @ common - self.matrices @ self.points, common
