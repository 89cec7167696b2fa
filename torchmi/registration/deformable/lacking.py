"""Where one image lacks what the other shows, as beyond the end of a scan that was padded, or after a resection."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage

from torchmi.image import Grid, Image
from torchmi.registration.engine.terms import ImageTerm
from torchmi.registration.prepare.pair import Pair
from torchmi.transforms.base import Transform
from torchmi.transforms.deformable import centred_grid
from torchmi.transforms.linear import Translation
from torchmi.transforms.warp import warp

# In voxels: the image's longest side, and the thinnest part that counts. A thinner one is an outline that has moved.
_ACROSS, _THINNEST = 48, 7
# Of an image's mean squared slope: under the first it is blank, and over the second it shows something.
_BLANK, _SHOWN = 1e-3, 0.1
# In voxels. The edge at which the image ends has no counterpart either.
_MARGIN = 3


@torch.no_grad()
def find_lacking(pair: Pair, linear: Transform, finest: float) -> Image | None:
    """Booleans in the fixed image's world, if one image is blank through a thick part that is detail in the other."""
    box, extends = pair.pyramids[0].grid, ~pair.pyramids[0].thin_axes
    size = max(float((box.spacing * box.shape)[extends].max()) / _ACROSS, finest)
    grid = centred_grid(box, np.maximum(box.spacing * box.shape // size, 1) ** extends, size / box.spacing)
    # A level twice as fine does not ring so far into what is blank.
    sizes = [each for each in pair.spacings if each < size] or pair.spacings[:1]
    fixed, moving = pair.levels(sizes[-1])
    *images, inside = ImageTerm.side_by_side([fixed], [moving], grid, linear)
    if not (seen := inside[0, 0].cpu().numpy()).any():
        return None
    slopes = [ndimage.morphological_gradient(each[0, 0].cpu().numpy(), 3) ** 2 for each in images]
    slopes = [each / max(float(each[seen].mean()), 1e-12) for each in slopes]
    lacking = np.zeros(grid.shape, bool)
    for own, other in slopes, slopes[::-1]:
        alone = (own < _BLANK) & (other > _SHOWN) & seen
        core = ndimage.minimum_filter(alone, np.where(extends, _THINNEST, 1), mode="constant")
        if core.any():
            lacking |= ndimage.binary_propagation(core, mask=alone)
    return Image(ndimage.maximum_filter(lacking, 2 * _MARGIN + 1), grid) if lacking.any() else None


@torch.no_grad()
def counted_on(grid: Grid, lacking: Image | None) -> torch.Tensor:
    """(*grid.shape) booleans, on the host: where both images have something to compare."""
    if lacking is None:
        return torch.ones(grid.shape, dtype=torch.bool)
    return ~warp(lacking, Translation(grid.ndim), grid=grid, labels=True, padding="border").data
