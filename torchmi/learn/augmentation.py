"""Random changes of pose and contrast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.transforms.rotation import rotation_matrix


@dataclass(frozen=True)
class Augmentation:
    """Random changes to the moving image of each training pair. The network is never told what they were.

    Args:
        rotation: the largest turn about each axis, in degrees.
        shift: the largest shift along each axis, in millimetres.
        scale: the largest relative stretch along each axis.
        contrast: the share of pairs whose moving intensities pass through a random curve.
        mirror: the world axes along which half of the pairs are mirrored, both images together.
    """

    rotation: float = 0.0
    shift: float = 0.0
    scale: float = 0.0
    contrast: float = 0.0
    mirror: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name, limit in {"rotation": 180, "shift": np.inf, "scale": 0.9, "contrast": 1}.items():
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"augmentation {name} must be from 0 to {limit}, not {getattr(self, name)}")

    def move(self, fixed: Grid, moving: Grid, random: np.random.Generator) -> tuple[Grid, Grid]:
        """The grids on which to sample the two images, so that they appear changed."""
        ndim = fixed.ndim
        if not set(self.mirror) <= set(range(ndim)):
            raise InputError(f"augmentation mirror names axes from 0 to {ndim - 1}, not {list(self.mirror)}")
        angles = np.radians(random.uniform(-self.rotation, self.rotation, ndim * (ndim - 1) // 2))
        stretch = 1 + random.uniform(-self.scale, self.scale, ndim)
        linear = rotation_matrix(torch.from_numpy(angles)).numpy() * stretch
        shift = random.uniform(-self.shift, self.shift, ndim)
        flip = np.diag([-1.0 if axis in self.mirror and random.random() < 0.5 else 1.0 for axis in range(ndim)])
        return _moved(fixed, flip, np.zeros(ndim)), _moved(moving, linear @ flip, shift)

    def recolour(self, image: Image, random: np.random.Generator) -> Image:
        """Perhaps send intensities from 0 to 1 through a smooth curve that rises and falls at random."""
        if random.random() >= self.contrast:
            return image
        heights = random.random(random.integers(2, 7))
        heights = (heights - heights.min()) / np.ptp(heights)
        curve = PchipInterpolator(np.linspace(0, 1, len(heights)), heights)(np.linspace(0, 1, 1024))
        return Image(torch.from_numpy(curve).float()[(image.data * 1023).round().long()], image.grid)


def _moved(grid: Grid, linear: np.ndarray, shift: np.ndarray) -> Grid:
    matrix = np.eye(grid.ndim + 1)
    matrix[:-1] = np.column_stack([linear, grid.centre + shift - linear @ grid.centre])
    return Grid(grid.shape, matrix @ grid.affine, grid.picture)
