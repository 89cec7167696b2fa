"""Between our world and ITK's.

ITK's is LPS, except for pictures: there it is ours, scaled by the print resolution and without some turns. A file
that we write for such pictures notes those matrices, so that it also fits their masks and copies without either.
"""

import json
import re
from typing import NamedTuple

import numpy as np

from torchmi.image import Grid
from torchmi.io.pictures import pixel_size
from torchmi.io.simpleitk import lps_flip
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Deformable, mix_components
from torchmi.transforms.linear import Affine
from torchmi.transforms.matrices import is_linear, linear_part
from torchmi.transforms.projective import layer_for

_NOTE = "torchmi: the fixed and the moving picture's pixels lie in ITK's world at "


class Worlds(NamedTuple):
    """The (D+1, D+1) matrices that take the fixed and the moving world to other coordinates."""

    fixed: np.ndarray
    moving: np.ndarray

    def inverse(self) -> "Worlds":
        """The way back."""
        return Worlds(*map(np.linalg.inv, self))

    def change(self, steps: list[Transform]) -> Transform:
        """Linear, FreeForm and Displacement steps as one transform between the other coordinates."""
        changed = [_changed(step, self.fixed) for step in steps]
        if not np.array_equal(self.fixed, self.moving):
            changed.append(Affine.from_matrix(self.moving @ np.linalg.inv(self.fixed)))
        chain = Chain(*changed)
        if is_linear(chain):
            return layer_for(linear_part(chain))
        return chain if len(changed) > 1 else changed[0]


def _changed(step: Transform, matrix: np.ndarray) -> Transform:
    if not isinstance(step, Deformable):
        return layer_for(matrix @ linear_part(step) @ np.linalg.inv(matrix))
    changed = step.using(mix_components(matrix[:-1, :-1], step.weights.detach().cpu()))
    changed.grid, changed.lattice = (Grid(grid.shape, matrix @ grid.affine) for grid in (step.grid, step.lattice))
    return changed


def to_itk(ndim: int, fixed: Grid | None, moving: Grid | None, note: str = "", in_pixels: bool = False) -> Worlds:
    """The way to ITK's world. One image stands in for the other, and what a file notes comes before either.

    Args:
        note: text in which a `note_of` may occur.
        in_pixels: the file is known to count a picture's pixels, if it notes nothing.
    """
    found = re.search(rf"{_NOTE}(\[.*\])", note)
    noted = json.loads(found[1]) if found else [None, None]
    matrices = []
    for grid, stated in zip((fixed or moving, moving or fixed), noted, strict=True):
        if (stated is None and grid is None) or (grid and (not grid.picture or grid.ndim != ndim)):
            matrices.append(lps_flip(ndim))
            continue
        if stated is None:
            stated = np.eye(ndim + 1) if in_pixels or not grid or grid.pixels_to_itk is None else grid.pixels_to_itk
        matrices.append(np.array(stated) / [*(pixel_size(grid) if grid else np.ones(ndim)), 1])
    return Worlds(*matrices)


def note_of(fixed: Grid | None, moving: Grid | None) -> str:
    """One line for `to_itk`; empty unless ITK puts a picture's pixels elsewhere than we do."""
    grids = [grid for grid in (fixed or moving, moving or fixed) if grid]
    if all(grid.pixels_to_itk is None for grid in grids):
        return ""
    matrices = (np.eye(grid.ndim + 1) if grid.pixels_to_itk is None else grid.pixels_to_itk for grid in grids)
    return _NOTE + json.dumps([m.tolist() if grid.picture else None for m, grid in zip(matrices, grids, strict=True)])
