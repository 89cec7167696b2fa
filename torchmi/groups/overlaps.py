"""Which tiles overlap, how each pair meets, and the poses that suit all pairs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from torchmi.errors import InputError
from torchmi.groups.members import Member, Memory
from torchmi.groups.poses import Link, centring, solve_poses
from torchmi.groups.run import Found, Run, register_members
from torchmi.image import Grid, Image
from torchmi.io.tiled.boxes import Box, cropped
from torchmi.io.voxels import opaque
from torchmi.settings import Settings

# An overlap that is so much smaller than the largest of both tiles, as at a corner, adds little and errs often.
_MINOR = 0.25
# In voxels. A lens distorts by more than an error bar sees, and that leaves loops open by up to the second.
_LEAST_ERROR, _TOLERANCE = 0.1, 2.0


def linked_poses(
    run: Run, settings: Settings, tiles: Sequence[Member], until: float
) -> tuple[list[Found], list[tuple[int, int, bool]]]:
    """The poses of tiles that lie at their stage positions, and each pair of neighbours with whether it was used."""
    grids, ndim = [each.grid for each in tiles], tiles[0].grid.ndim
    pairs = neighbours(grids)
    if not pairs:
        sides = "x".join(f"{length:.4g}" for length in np.ptp(grids[0].corners, axis=0))
        raise InputError(f"no two tiles overlap: each measures {sides} {grids[0].unit}; is that the positions' unit?")
    pairs = [(i, j) for i, j in pairs if tiles[i].is_usable and tiles[j].is_usable]
    found = run.each("linking", [partial(_link, settings, tiles[i], tiles[j]) for i, j in pairs], ndim, until)
    voxel, links, doubts = float(np.median([grid.spacing.min() for grid in grids])), [], {}
    for (i, j), each in zip(pairs, found, strict=True):
        error = math.hypot(each.evidence.get("uncertainty", math.inf), _LEAST_ERROR * voxel)
        if each.reason or not math.isfinite(error):
            doubts[i] = doubts[j] = f"no neighbour matches it within a max_shift of {settings.max_shift:.3g}"
        else:
            links.append(
                Link(i, j, each.matrix, cropped(grids[i], shared_box(grids[i], grids[j], voxel)).corners, error)
            )
    solution = solve_poses(len(tiles), ndim, links, settings.transform, _TOLERANCE * voxel)
    poses, centres = solution.poses, np.array([grid.centre for grid in grids])
    sizes = np.bincount(solution.parts)
    for joined in (solution.parts == number for number in np.flatnonzero(sizes > 1)):
        poses[joined] = poses[joined] @ centring(poses[joined], centres[joined])

    misses: list[list[float]] = [[] for _ in tiles]
    dropped = np.zeros(len(tiles), int)
    for link, miss, is_kept in zip(links, solution.misses, solution.kept, strict=True):
        for end in link[:2]:
            misses[end] += [miss] if is_kept else []
            dropped[end] += not is_kept
    placed = []
    for index, (tile, pose, part) in enumerate(zip(tiles, poses, solution.parts, strict=True)):
        reason, count = None, len(misses[index])
        if not count:
            why = tile.flaw or ("its links contradict the others" if dropped[index] else doubts.get(index))
            reason = tile.problem or f"it keeps its stage position, because {why or 'it meets no usable tile'}"
        elif part:
            reason = f"it is one of {sizes[part]} tiles with no sound link to the rest, which keep their mean position"
        elif dropped[index] >= count:
            reason = "its links contradict each other, and it follows the most exact"
        shift = float(np.linalg.norm(pose[:-1] @ [*centres[index], 1] - centres[index]))
        evidence = {"links": count, "dropped": int(dropped[index]), "shift": shift}
        evidence |= {"residual": float(max(misses[index]))} if count else {}
        placed.append(Found(pose, None, reason, evidence, bool(tile.problem)))
    used = {link[:2] for link, is_kept in zip(links, solution.kept, strict=True) if is_kept}
    return placed, [(i, j, (i, j) in used) for i, j in pairs]


def neighbours(grids: Sequence[Grid]) -> list[tuple[int, int]]:
    """The pairs of grids that overlap by more than a corner, in the order of the first."""
    back = np.linalg.inv(grids[0].affine[:-1, :-1])
    corners = np.array([grid.corners for grid in grids]) @ back.T
    low, high = corners.min(1) - 0.5, corners.max(1) + 0.5
    near = KDTree((low + high) / (2 * (high - low).max(0))).query_pairs(1.0, np.inf, output_type="ndarray")
    shared = (high[near].min(1) - low[near].max(1)).clip(0).prod(1)
    largest = np.zeros(len(grids))
    np.maximum.at(largest, near, shared[:, None])
    return sorted(map(tuple, near[shared > _MINOR * largest[near].min(1)].tolist()))


def shared_box(grid: Grid, other: Grid, margin: float) -> Box:
    """The voxels of a grid that lie within a world distance of another."""
    corners, reach = grid.to_indices(other.corners), margin / grid.spacing
    low = np.floor(corners.min(0) - reach).clip(0, np.array(grid.shape) - 1).astype(int)
    high = np.ceil(corners.max(0) + reach + 1).clip(low + 1, grid.shape).astype(int)
    return tuple(map(slice, low.tolist(), high.tolist()))


def _link(settings: Settings, first: Member, second: Member) -> Found:
    """Register the parts of two tiles that can meet."""

    def strip(tile: Member, other: Member) -> Member:
        image, box = tile.image, shared_box(tile.grid, other.grid, settings.max_shift or 0.0)
        voxels, shown = image.data[box], opaque(image)
        if shown is not None:
            voxels = voxels.float().where(voxels.new_tensor(shown[box]).bool(), math.nan)
        return Member.of(Image(voxels, cropped(tile.grid, box)), Memory())

    return Found.of(register_members(settings, strip(first, second), strip(second, first), lenient=False)[0])
