"""Small images and maps in awkward geometry, shared by the tests of files, results and the command."""

import numpy as np
import SimpleITK as sitk
import torch
from scipy.spatial.transform import Rotation

from torchmi.image import Grid, Image, apply_matrix
from torchmi.transforms.base import Chain
from torchmi.transforms.linear import Affine


def pose(degrees, shift):
    """A rigid matrix: 3-D from a rotation vector, 2-D from one angle."""
    ndim = len(shift)
    rotation = Rotation.from_rotvec([0, 0, degrees] if ndim == 2 else degrees, degrees=True).as_matrix()
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = rotation[:ndim, :ndim], shift
    return matrix


def centred(shape, steps, degrees, centre):
    """A turned grid about `centre`. A negative step makes it left-handed."""
    affine = pose(degrees, centre) @ np.diag([*steps, 1.0])
    affine[:-1, -1] -= affine[:-1, :-1] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


FIXED = centred((28, 32, 20), (-2.5, 2.2, 3.5), (12, -8, 20), (5, -8, 3))
MOVING = centred((30, 22, 32), (2.6, 3.4, -2.4), (-15, 10, 5), (8, -6, 1))
FIXED_2D = centred((40, 34), (-1.8, 2.1), 15, (4, -6))
MOVING_2D = centred((36, 44), (2.2, 1.8), -10, (6, -3))
RIGID = pose((4, -3, 5), (3, -2, 1.5))


def anatomy(grid, matrix=None):
    """Smooth blobs, as an image whose point `matrix @ x` shows what lies at x."""
    rng = np.random.default_rng(0)
    points = grid.points(torch.float64).numpy()
    if matrix is not None:
        points = apply_matrix(np.linalg.inv(matrix), points)
    blobs = zip(rng.uniform(-18, 18, (14, grid.ndim)), rng.uniform(4, 7, 14), strict=True)
    values = sum(np.exp(-np.square((points - centre) / width).sum(-1) / 2) for centre, width in blobs)
    return Image((300 * values).astype(np.float32), grid)


def skewed(ndim):
    matrix = pose((25, -40, 70), (130, -45, 20)) if ndim == 3 else pose(70, (130, -45))
    matrix[:-1, :-1] += np.random.default_rng(1).normal(0, 0.08, (ndim, ndim))
    return matrix


def deformed(layer, matrix):
    """`layer` with a smooth deformation of a few millimetres, followed by `matrix`."""
    points = layer.lattice.points()
    return Chain(layer.using(2 * torch.sin(points.roll(1, -1) / 12).movedim(-1, 0)), Affine.from_matrix(matrix))


def inside(grid, count=40):
    return grid.to_world(np.random.default_rng(2).random((count, grid.ndim)) * (np.array(grid.shape) - 1))


def mapped(transform, points):
    return transform(torch.from_numpy(points)).detach().numpy()


def mapped_by_itk(transform, points):
    """RAS points through a SimpleITK transform."""
    signs = np.array([-1, -1, 1][: points.shape[1]])
    return np.array([transform.TransformPoint((point * signs).tolist()) for point in points]) * signs


def itk_field(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(str(path), sitk.sitkVectorFloat64))
