"""Turning vectors, tensors and diffusion gradients with the anatomy that they describe."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io import components, nrrd_keys
from torchmi.io.voxels import as_array
from torchmi.transforms.base import Transform
from torchmi.transforms.matrices import is_affine, linear_part

_POINTS_AT_ONCE = 1 << 17
_ALONG = np.cos(np.radians(30))


def reorient(moved: Image, source: Grid, mapping: Transform, *, guessed: bool) -> Image:
    """Turn the components of an image that `mapping` has sampled from the grid `source`.

    Each voxel turns by the rotation in the map's Jacobian there (finite strain), so lengths and eigenvalues stay.
    """
    intent, grid, values = moved.intent, moved.grid, as_array(moved)
    assert intent is not None
    if mapping.batch is not None:
        raise InputError(f"a {intent} image takes one transform, not a batch of {mapping.batch}")
    before, after = components.frame_of(intent, source), components.frame_of(intent, grid)
    if is_affine(mapping):
        rotation = after.T @ components.nearest_rotation(linear_part(mapping)[:-1, :-1]).T @ before
        changed = not np.allclose(rotation, np.eye(grid.ndim), atol=1e-6)
        turned = components.rotated(values, rotation, intent) if changed else values
    else:
        flat, changed = values.reshape(-1, *values.shape[grid.ndim :]), True
        turned = np.empty(flat.shape, np.promote_types(flat.dtype, np.float32))
        for start in range(0, len(flat), _POINTS_AT_ONCE):
            chunk = np.arange(start, min(start + _POINTS_AT_ONCE, len(flat)))
            points = grid.to_world(np.column_stack(np.unravel_index(chunk, grid.shape)))
            rotation = after.T @ components.nearest_rotation(_jacobians(mapping, points, grid)).swapaxes(1, 2) @ before
            rotation = rotation.reshape(len(chunk), *[1] * (flat.ndim - 2), grid.ndim, grid.ndim)
            turned[chunk] = components.rotated(flat[chunk], rotation, intent)
    if changed and guessed and intent == "vector":
        said = "the file does not say which axes its vectors follow, so they are turned as ITK's, in LPS"
        warnings.warn(f"{said}; --intent or intent= says otherwise", stacklevel=3)
    return moved.with_data(torch.from_numpy(turned.reshape(values.shape)).to(moved.data.device))


@torch.no_grad()
def _jacobians(mapping: Transform, points: np.ndarray, grid: Grid) -> np.ndarray:
    """(N, D, D) central differences over the smallest voxel size."""
    step = grid.spacing.min()
    offsets = np.eye(grid.ndim) * step / 2
    ahead, behind = (mapping(torch.from_numpy(points[:, None] + sign * offsets)).cpu().numpy() for sign in (1, -1))
    return np.nan_to_num((ahead - behind).swapaxes(1, 2) / step)


def rotate_gradients(bvecs: np.ndarray, matrices: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """(T, 3) directions in FSL's axes of `target`, from those of `source` and ([T,] 4, 4) fixed-to-moving maps."""
    before, after = (components.frame_of("fsl-vector", grid) for grid in (source, target))
    rotation = after.T @ components.nearest_rotation(matrices[..., :-1, :-1]).swapaxes(-1, -2) @ before
    return components.rotated(bvecs, rotation, "fsl-vector")


def turn_notes(notes: Mapping[str, Any], matrices: np.ndarray, source: Grid, target: Grid) -> dict[str, Any]:
    """An image's metadata after the (T or 1, D+1, D+1) fixed-to-moving maps have brought it onto `target`."""
    turned, linear = dict(notes), matrices[:, :-1, :-1]
    if "gradients" in notes:
        turned["gradients"] = nrrd_keys.turned(notes["gradients"], components.nearest_rotation(linear).swapaxes(1, 2))
    if "dim_info" in notes:
        # Row i is the source's axis i along the target's axes. One that lies between them has no name there.
        before, after = (components.frame_of("voxel-vector", grid) for grid in (source, target))
        cosines = before.T @ components.nearest_rotation(linear[0]) @ after
        lands = {axis: int(np.abs(row).argmax()) for axis, row in enumerate(cosines) if np.abs(row).max() > _ALONG}
        turned["dim_info"] = tuple(map(lands.get, notes["dim_info"]))
        old, new = notes["dim_info"][2], turned["dim_info"][2]
        same = new is not None and cosines[old, new] > 0 and source.shape[old] == target.shape[new]
        if not (same and np.isclose(source.spacing[old], target.spacing[new], rtol=1e-3)):
            turned.pop("slice_timing", None)
    return turned
