"""Displacement fields as ITK and ANTs store them: LPS millimetres at each fixed voxel."""

from pathlib import Path

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid, Image, apply_matrix
from torchmi.io import nifti, simpleitk
from torchmi.io.files import suffix_of
from torchmi.io.images import as_array
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Displacement, dense_displacement
from torchmi.transforms.linear import Affine

SUFFIXES = (".nii", ".nii.gz", *simpleitk.SUFFIXES)

# NIfTI's intent codes. ITK writes the first, and takes the vectors of the second to be RAS.
_VECTOR, _RAS_DISPLACEMENT = 1007, 1006


def read(path: Path) -> Displacement:
    """The field in a file, in ITK's world."""
    in_ras = False
    if suffix_of(path) in simpleitk.SUFFIXES:
        image = simpleitk.read(path, None, None)
    else:
        source = nifti.open_header(path)
        if len(source.shape) != 5 or source.shape[3] != 1:
            raise InputError(f"an ITK displacement field has shape (X, Y, Z, 1, 3), not {source.shape}")
        image, in_ras = nifti.from_nibabel(source), source.header["intent_code"] == _RAS_DISPLACEMENT
        if image.shape[2:] == (1, 2):
            image = Image(image.data[:, :, 0], nifti.in_plane(image.affine))
    if image.shape[image.ndim :] != (image.ndim,) or not np.isfinite(as_array(image)).all():
        raise InputError(f"a field needs {image.ndim} finite components a voxel; the shape is {image.shape}")
    flip = simpleitk.lps_flip(image.ndim)
    vectors = as_array(image) * (np.diag(flip)[:-1] if in_ras else 1)
    weights = torch.from_numpy(np.ascontiguousarray(np.moveaxis(vectors, -1, 0), np.float32))
    return Displacement(Grid(image.grid.shape, flip @ image.affine)).using(weights)


def write(transform: Transform, grid: Grid, path: Path) -> None:
    """Write the whole map at the voxels of `grid`. Both are in ITK's world."""
    with torch.no_grad():
        vectors = dense_displacement(transform, grid).movedim(0, -1).cpu().numpy()
    placed = Grid(grid.shape, simpleitk.lps_flip(grid.ndim) @ grid.affine)
    if suffix_of(path) in simpleitk.SUFFIXES:
        simpleitk.write(vectors, placed, path)
    else:
        image = nifti.to_nibabel(vectors[..., None, :], placed)
        image.header.set_intent(_VECTOR)
        nifti.write(image, path)


def split_off(field: Displacement, matrix: np.ndarray) -> Transform:
    """The same map as a small displacement followed by `matrix`, which inverts however far that turns."""
    points = field.grid.points(torch.float64).numpy()
    moved = points + field.weights.detach().movedim(0, -1).numpy()
    rest = apply_matrix(np.linalg.inv(matrix), moved) - points
    weights = torch.from_numpy(np.ascontiguousarray(np.moveaxis(rest, -1, 0), np.float32))
    return Chain(field.using(weights), Affine.from_matrix(matrix))
