"""Candidate starting poses, as (B, D+1, D+1) world matrices."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchmi.errors import InputError
from torchmi.image import apply_matrix
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.prepare.correlator import Correlator, Matches, agreement
from torchmi.registration.prepare.features import Feature, orientations, shading, spots
from torchmi.registration.prepare.pair import Pair, scale_of
from torchmi.registration.search.bound import Bound
from torchmi.transforms.homography import homography_through, project
from torchmi.transforms.rotation import rotation_matrix

_NEARBY_ANGLE = np.radians(42)
_GLOBAL_ROTATIONS = 300
_BEST_OF_A_SWEEP = 5
# A pose with less of the best score in a sweep is not worth optimising.
_PROMISING = 0.65
_POLISHED = 3
# A correlation of edges that a pose which fits only a part does not reach.
CLOSE_MATCH = 0.4


class _Reach(NamedTuple):
    cells: int  # across an image
    angle: float  # in radians, either way
    zoom: float  # the factor of scale, either way


# By whether the images are planar. The wider a sweep, the coarser it has to be.
_NEAR = {True: [_Reach(48, 0.4, 1.5)], False: [_Reach(16, 0.25, 1.0)]}
_FAR = {True: [_Reach(36, np.pi, 3.4)], False: [_Reach(10, np.pi, 1.0), _Reach(16, 0.0, 3.4)]}
# A view from 50° to the side is this much narrower.
_SLANT, _TILTED = 1.55, _Reach(30, np.pi, 1.5)
_FINE = {True: 200, False: 48}
_SHIFTS = 3
_SPOTS = {True: _Reach(64, np.pi, 1.1), False: _Reach(32, 0.07, 1.0)}


def centres(pair: Pair, given: np.ndarray) -> np.ndarray:
    """`given`, shifted to put the middle of one grid on that of the other, and the same for the foregrounds."""
    middles = [[each.grid.centre for each in pair.pyramids], [each.centre for each in pair.foregrounds]]
    return np.concatenate([_through(given[None, :-1, :-1], *points) for points in middles])


def close_to(pair: Pair, bound: Bound) -> Matches | None:
    """The best few shifts within a bound, on cells that suit what the images share there."""
    start, back = bound.start, np.linalg.inv(bound.start)
    scale, (fixed, moving) = scale_of(start[:-1, :-1]), pair.pyramids
    first = fixed.around(project(back, moving.grid.corners), bound.distance / scale)
    second = moving.around(project(start, fixed.grid.corners), bound.distance)
    if first is None or second is None:
        return None
    correlator = Correlator([first, second], scale, _FINE[pair.is_planar] / 2, near=(start, bound.distance))
    return correlator.best_few(start[:-1, :-1], _SHIFTS)


def at_edges(pair: Pair, bound: Bound) -> Matches:
    """The best few shifts on cells so fine that a twentieth of an image in common is enough."""
    linear = bound.start[:-1, :-1]
    correlator = Correlator(pair.pyramids, scale_of(linear), _FINE[pair.is_planar], near=bound.near)
    return correlator.best_few(linear, _SHIFTS)


def nearby(pair: Pair, bound: Bound, freedom: Freedom) -> np.ndarray:
    """The best shifts at rotations and scales near the start's; for volumes also their centres, rotated further."""
    poses = [_swept(each, bound, freedom, reach) for each in pair.contrasts for reach in _NEAR[pair.is_planar]]
    return np.concatenate(poses if pair.is_planar else [*poses, turned(pair, bound.start, freedom)])


def turned(pair: Pair, given: np.ndarray, freedom: Freedom) -> np.ndarray:
    """The foregrounds' centres on each other, turned each way from `given` by about as much as a fit can make up."""
    rotations = (
        _matrices(_about_normal(pair, np.array([1, -1]) * _NEARBY_ANGLE))
        if pair.is_planar
        else _all_round(_NEARBY_ANGLE)
    )
    poses = _through(given[:-1, :-1] @ rotations, *(each.centre for each in pair.foregrounds))
    return poses[: None if freedom >= Freedom.ROTATION else 0]


def everywhere(pair: Pair, bound: Bound, freedom: Freedom) -> np.ndarray:
    """The best shifts at any rotation and scale, and of a mirrored picture; for volumes also their centres."""
    linear = bound.start[:-1, :-1]
    poses = [_swept(each, bound, freedom, reach) for each in pair.contrasts for reach in _FAR[pair.is_planar]]
    if freedom < Freedom.ROTATION:
        return np.concatenate(poses)
    if pair.is_planar:
        mirrored = bound._replace(start=_flipped(pair, bound.start)[0])
        poses.append(_swept(pair, mirrored, Freedom.ROTATION, _FAR[True][0])[:2])
    else:
        poses.append(_through(linear @ _evenly(_GLOBAL_ROTATIONS), *(each.centre for each in pair.foregrounds)))
    return np.concatenate(poses)


def by_shading(pair: Pair, bound: Bound, freedom: Freedom) -> np.ndarray:
    """For noisy pictures of one contrast: the best pose near the start's rotation and scale."""
    return _swept(pair, bound, freedom, _NEAR[True][0], shading)[:1]


def tilted(pair: Pair, bound: Bound, freedom: Freedom) -> Iterator[np.ndarray]:
    """For a picture taken at a slant: the best pose at any rotation, after a squeeze in each of four directions."""
    for angle in np.arange(4) * np.pi / 4 if freedom >= Freedom.SHEAR and len(bound.start) == 3 else ():
        turn = _matrices(np.array([[angle]]))[0]
        squeeze = _through(
            turn @ np.diag([_SLANT**-0.5, _SLANT**0.5])[None] @ turn.T, *[pair.foregrounds[0].centre] * 2
        )
        yield _swept(pair, bound._replace(start=bound.start @ squeeze[0]), freedom, _TILTED)[0]


def by_spots(pair: Pair, bound: Bound, freedom: Freedom) -> tuple[Matches, Correlator] | None:
    """For two images of a few spots: the pose that pairs the most and its next best shift, and what found them."""
    reach, scale = _SPOTS[pair.is_planar], scale_of(bound.start[:-1, :-1])
    correlator = Correlator(pair.pyramids, scale, reach.cells, spots, bound.near)
    if correlator.is_blank:
        return None
    linear = level_with(pair, _swept(pair, bound, freedom, reach, spots)[:1], bound.start)[0, :-1, :-1]
    return correlator.best_few(linear, 2), correlator


def symmetric(pair: Pair, pose: np.ndarray, freedom: Freedom) -> np.ndarray:
    """The reflections and half rotations of a pose, and for pictures its next best shift, that might fit as well."""
    flips = _flipped(pair, pose)[: None if freedom >= Freedom.ROTATION else 0]
    if not pair.is_planar:
        return flips
    correlator = Correlator(pair.pyramids, scale_of(pose[:-1, :-1]), _NEAR[True][0].cells)
    flipped = correlator.best_shifts(np.concatenate([pose[None], flips])[:, :-1, :-1])
    poses, scores = map(np.concatenate, zip(flipped, correlator.best_few(pose[:-1, :-1], _SHIFTS), strict=True))
    is_other = [pair.are_apart(pose, each) for each in poses]
    return poses[1:][((scores > _PROMISING * scores[0]) & is_other)[1:]]


def _flipped(pair: Pair, pose: np.ndarray) -> np.ndarray:
    """`pose` after each reflection and half rotation about the fixed foreground's axes; a reflection is first."""
    foreground = pair.foregrounds[0]
    axes = np.linalg.eigh(foreground.spread)[1]
    signs = np.array(list(itertools.product((1, -1), repeat=len(axes)))[1:])
    if pair.normals is not None:
        signs = signs[signs[:, np.abs(pair.normals[0] @ axes).argmax()] > 0]
    return pose @ _through((axes * signs[:, None]) @ axes.T, foreground.centre, foreground.centre)


def principal_axes(pair: Pair) -> np.ndarray:
    """The rotations that put the foregrounds' principal axes on each other; an axis may point either way."""
    fixed, moving = (np.linalg.eigh(foreground.spread)[1] for foreground in pair.foregrounds)
    flips = np.array(list(itertools.product((1, -1), repeat=len(fixed))))
    rotations = (moving * flips[:, None]) @ fixed.T
    return _through(rotations[np.linalg.det(rotations) > 0], *(foreground.centre for foreground in pair.foregrounds))


def from_landmarks(fixed_points: ArrayLike, moving_points: ArrayLike, freedom: Freedom, ndim: int) -> np.ndarray:
    """The least-squares (D+1, D+1) matrix with some freedom through paired (N, D) world points."""
    fixed, moving = (np.asarray(points, np.float64) for points in (fixed_points, moving_points))
    if fixed.shape != moving.shape or fixed.shape[1:] != (ndim,) or not len(fixed):
        raise InputError(
            f"landmarks must be two lists of N points of shape (N, {ndim}), not {fixed.shape} and {moving.shape}"
        )
    if not (np.isfinite(fixed).all() and np.isfinite(moving).all()):
        raise InputError("the landmarks hold NaN or infinity")
    source, target = fixed - fixed.mean(0), moving - moving.mean(0)
    rank = min(np.linalg.matrix_rank(points, rtol=1e-6) for points in (source, target))
    if freedom >= Freedom.PERSPECTIVE and rank == ndim and (found := homography_through(fixed, moving)) is not None:
        return found
    linear = np.eye(ndim)
    if freedom >= Freedom.SHEAR and rank == ndim:
        linear = np.linalg.lstsq(source, target)[0].T
    elif freedom >= Freedom.ROTATION:
        if rank < ndim - 1:
            needed = "2 distinct points" if ndim == 2 else "3 points that are not on one line"
            raise InputError(f"the {len(fixed)} landmarks do not determine a rotation: give at least {needed}")
        left, _, right = np.linalg.svd(target.T @ source)
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
        linear = left @ right
        if freedom >= Freedom.SCALE:
            linear *= (target * (source @ linear.T)).sum() / np.square(source).sum()
    return _through(linear[None], fixed.mean(0), moving.mean(0))[0]


def onto_plane(pair: Pair, pose: np.ndarray) -> np.ndarray:
    """For two thin images: `pose`, changed as little as it takes to lay one's plane on the other's."""
    assert pair.normals is not None
    fixed, moving = (pyramid.grid for pyramid in pair.pyramids)
    normal = pair.normals[1]
    carried = np.linalg.inv(pose[:-1, :-1]).T @ pair.normals[0]
    carried *= np.copysign(1 / np.linalg.norm(carried), carried @ normal)
    axis, landing = np.cross(carried, normal), apply_matrix(pose, fixed.centre)
    rotation = _matrices(axis / np.sinc(np.arcsin(np.linalg.norm(axis).clip(max=1)) / np.pi))
    gap = (moving.centre - landing) @ normal
    thickness = max(float((each.grid.spacing * each.grid.shape)[each.thin_axes][0]) for each in pair.pyramids)
    target = landing + gap * normal * (abs(gap) >= thickness / 2)
    return _through((rotation @ pose[:-1, :-1])[None], fixed.centre, target)[0]


def level_with(pair: Pair, poses: np.ndarray, given: np.ndarray) -> np.ndarray:
    """For two thin images, the poses that do not turn one over, at the same height above the plane as `given`."""
    if pair.normals is None:
        return poses
    normal, centre = pair.normals[1], np.append(pair.foregrounds[0].centre, 1)
    same_side = (normal @ poses[:, :-1, :-1]) @ (normal @ given[:-1, :-1]) > 0
    poses = poses[same_side] if same_side.any() else given[None].copy()
    poses[:, :-1, -1] += np.outer((given - poses)[:, :-1] @ centre @ normal, normal)
    return poses


def _swept(pair: Pair, bound: Bound, freedom: Freedom, reach: _Reach, feature: Feature = orientations) -> np.ndarray:
    """The best few among every shift at all rotations and scales within reach of the start's."""
    linear = bound.start[:-1, :-1]

    def sweep(zoom: float) -> float:
        correlator = Correlator(pair.pyramids, zoom * scale_of(linear), reach.cells, feature, bound.near)
        rotations = _rotations(pair, reach.angle * (freedom >= Freedom.ROTATION), correlator.step)
        found.append(correlator.best_shifts(zoom * linear @ rotations))
        return float(np.exp(min(correlator.step, 0.2)))

    found: list[Matches] = []
    first = sweep(1.0)
    for direction in (1, -1) if freedom >= Freedom.SCALE else ():
        zoom = first
        while zoom < reach.zoom:
            zoom *= sweep(zoom**direction)
    poses, scores = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-scores, kind="stable")[: 8 * _BEST_OF_A_SWEEP]
    kept = [poses[order[0]]]
    for pose in poses[order[scores[order] > _PROMISING * scores.max()]]:
        # Neighbouring rotations and scales lead to one optimum.
        if len(kept) < _BEST_OF_A_SWEEP and all(pair.are_apart(other, pose) for other in kept):
            kept.append(pose)
    if pair.is_planar and freedom >= Freedom.ROTATION and feature is orientations:
        for index, pose in enumerate(kept[:_POLISHED]):
            if agreement(pair, pose)[1] < CLOSE_MATCH:
                kept[index] = _polished(pair, pose, freedom, reach.cells)
            if agreement(pair, kept[index])[1] > CLOSE_MATCH:
                return np.stack(kept[: index + 1])
    return np.stack(kept)


def _polished(pair: Pair, pose: np.ndarray, freedom: Freedom, cells: int) -> np.ndarray:
    """A picture's pose after steps in rotation, scale and shear, each with its best shift, for as long as they help.

    A view from the side or a repeating pattern leaves a sweep's pose on a false peak beside the true one, which
    a gradient cannot leave.
    """
    first, second = np.eye(2) if pair.normals is None else np.linalg.svd(pair.normals[0][None])[2][1:]
    across, along = np.outer(first, second), np.outer(first, first) - np.outer(second, second)
    unit = np.eye(len(first))
    # Scaling a single axis leaves what is matched along the other.
    stretches = [(unit + along) / np.sqrt(2), (unit - along) / np.sqrt(2), along, across + across.T]
    # Shear comes last, because it would make up for a wrong rotation in one part of the picture.
    for fineness, allowed, most in (1, min(freedom, Freedom.SCALE), 2), (1, freedom, 4), (1.7, freedom, 2):
        correlator = Correlator(pair.pyramids, scale_of(pose[:-1, :-1]), fineness * cells)
        step = min(0.5 * correlator.step, 0.15)
        changes = []
        for size in (step, -step):
            angle = size * (across - across.T)
            changes.append(np.linalg.solve(unit - angle / 2, unit + angle / 2))
            changes += [np.exp(size) * unit] * (allowed >= Freedom.SCALE)
            changes += [unit + size * each for each in stretches] * (allowed >= Freedom.SHEAR)
        best = correlator.best_shifts(pose[None, :-1, :-1]).scores[0]
        for _ in range(most):
            poses, scores = correlator.best_shifts(pose[:-1, :-1] @ np.array(changes))
            if scores.max() <= best:
                break
            pose, best = poses[scores.argmax()], scores.max()
    return pose


def _rotations(pair: Pair, angle: float, step: float) -> np.ndarray:
    """(B, D, D) rotations by up to `angle`, about `step` apart."""
    if pair.is_planar:
        count = int(np.ceil(angle / min(step, 0.3) - 0.5))
        return _matrices(_about_normal(pair, np.arange(-count, count + 1) * angle / (count + 0.5)))
    if angle >= np.pi:
        return _evenly(int(np.clip(60 / step**3, 60, _GLOBAL_ROTATIONS)))
    return np.concatenate([np.eye(3)[None], _all_round(angle)[: 12 * (angle > step / 2)]])


def _all_round(angle: float) -> np.ndarray:
    """Rotations by one angle about the 12 corners of an icosahedron."""
    golden = (1 + np.sqrt(5)) / 2
    corners = [np.roll([0, a, b], shift) for a in (-1, 1) for b in (-golden, golden) for shift in range(3)]
    return _matrices(angle * np.array(corners) / np.hypot(1, golden))


def _evenly(count: int) -> np.ndarray:
    """Rotations that cover all orientations: Alexa's super-Fibonacci spiral of unit quaternions."""
    step = np.arange(count) + 0.5
    inner, outer = np.sqrt(step / count), np.sqrt(1 - step / count)
    alpha, beta = 2 * np.pi * step / np.sqrt(2), 2 * np.pi * step / 1.533751168755204
    axes = np.column_stack([inner * np.sin(alpha), inner * np.cos(alpha), outer * np.sin(beta)])
    return _matrices(axes * (2 * np.arccos(outer * np.cos(beta)) / np.linalg.norm(axes, axis=1))[:, None])


def _about_normal(pair: Pair, angles: np.ndarray) -> np.ndarray:
    return angles[:, None] * (1 if pair.normals is None else pair.normals[0])


def _matrices(vectors: np.ndarray) -> np.ndarray:
    return rotation_matrix(torch.from_numpy(vectors)).numpy()


def _through(linear: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The matrices with (B or 1, D, D) linear parts that send a point to one or B others."""
    offsets = target - linear @ source
    poses = np.tile(np.eye(len(source) + 1), (len(offsets), 1, 1))
    poses[:, :-1, :-1], poses[:, :-1, -1] = linear, offsets
    return poses
