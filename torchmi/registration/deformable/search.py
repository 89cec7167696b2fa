"""The search for motion that is too large for a descent to find.

Every shift of every coarse cell is scored by self-similarity descriptors, as in Heinrich's deeds, and a smooth set of
shifts is chosen by dynamic programming along each axis in turn.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid, Image
from torchmi.kernels.shift_search import shift_costs
from torchmi.registration.deformable.lacking import counted_on
from torchmi.registration.deformable.model import Splines
from torchmi.registration.deformable.schedule import SplineLevel
from torchmi.registration.engine.terms import ImageTerm
from torchmi.registration.prepare.pair import Pair
from torchmi.similarity.descriptors import self_similarity
from torchmi.transforms.base import Chain
from torchmi.transforms.deformable import Displacement, centred_grid, to_world
from torchmi.transforms.lattice import index_points

# Each by whether the image is a volume. Voxels along its longest side, in rounds that each start where the last ended:
_ACROSS = (48, 68, 96), (24, 34, 48)
# In those voxels, a cell's side, and its longest shift in each round. The first reaches a fifth of the image.
_CELL, _REACHES = (4, 3), ((10, 6, 6), (5, 3, 3))
# What a squared strain of 1 between two cells costs, where unrelated descriptors cost about 0.3. A plane's cells have
# fewer voxels and neighbours to outvote a chance match.
_STRAIN = 0.2, 0.06
# Neighbours' shifts differ by less than a cell, so that they do not cross.
_JUMP = 2
# Unless shifts of more than a voxel explain this share of the mismatch, a descent finds all there is.
_WORTHWHILE = 0.03


@torch.no_grad()
def search_motion(
    pair: Pair, splines: Splines, level: SplineLevel, alike: float, smoothness: float, lacking: Image | None
) -> bool:
    """Move the splines by the shifts that match best, and say whether any are large.

    Args:
        level: any of the plan, for the finest voxel size and the moving image's scale.
        alike: from 0 to 1, how far the two images' intensities can be compared too.
        smoothness: how many times the usual price a strain has.
        lacking: where nothing is compared.
    """
    box, is_volume = pair.pyramids[0].grid, not pair.pyramids[0].is_flat
    extends = ~pair.pyramids[0].thin_axes
    cell, free = np.where(extends, _CELL[is_volume], 1), extends.copy()
    if splines.direction is not None:
        free &= np.arange(box.ndim) == np.abs(np.linalg.solve(box.affine[:-1, :-1], splines.direction)).argmax()
    for index, across in enumerate(_ACROSS[is_volume]):
        reach = _REACHES[is_volume][index] * free
        size = max(float((box.spacing * box.shape)[extends].max()) / across, level.finest)
        counts = np.maximum(np.rint(box.spacing * box.shape / size / cell), 1).astype(int) ** extends
        voxels = centred_grid(box, counts * cell + 2 * reach, size / box.spacing)
        costs = _costs(pair.leading.zoomed(level.octave), splines, voxels, cell, reach, alike, lacking)
        chosen = smoothest(costs, smoothness * _STRAIN[is_volume] / _CELL[is_volume] ** 2)
        shifts = (index_points(costs.shape[box.ndim :], costs) - costs.new_tensor(reach)).flatten(0, -2)[chosen]
        costs = costs.flatten(box.ndim)
        still, best = costs[..., costs.shape[-1] // 2], costs.gather(-1, chosen[..., None])[..., 0]
        if not index and ((still - best) * (shifts.abs().amax(-1) > 1)).sum() <= _WORTHWHILE * still.sum():
            return False
        cells = centred_grid(box, counts, size * cell / box.spacing)
        splines.precede(Displacement(cells).using(to_world(shifts.movedim(-1, 0), voxels)))
    return True


def _costs(
    pair: Pair, splines: Splines, voxels: Grid, cell: np.ndarray, reach: np.ndarray, alike: float, lacking: Image | None
) -> Tensor:
    """(*cells, *shifts) mean mismatches, on voxels that have a margin of `reach`."""
    size, transform = float(voxels.spacing.min()), Chain(*splines.transform().steps)
    levels = [[each.pyramids[side].level(size) for each in pair.contrasts] for side in (0, 1)]
    fixed, moving, inside = ImageTerm.side_by_side(levels[0], levels[1], voxels, transform)
    inside = inside & counted_on(voxels, lacking).to(inside.device)
    inner = tuple(slice(each, length - each) for each, length in zip(reach, voxels.shape, strict=True))
    # A single slice is described as a picture.
    shape = [length for length, side in zip(voxels.shape, cell, strict=True) if side > 1]
    costs = []
    for images in zip(fixed[0], moving[0], strict=True):
        described = [
            self_similarity(each.reshape(1, 1, *shape), distance=1).reshape(-1, *voxels.shape) for each in images
        ]
        for weight, (first, second) in (1.0, described), (alike, [each[None].clamp(0, 1) for each in images]):
            if weight:
                costs.append(shift_costs(first[:, *inner], second, inside[0, 0][inner], cell.tolist()).mul_(weight))
    return sum(costs[1:], costs[0]) / (fixed.shape[1] * float(cell.prod()))


def smoothest(costs: Tensor, price: float) -> Tensor:
    """For (*cells, *shifts) costs, the flat index of each cell's shift. Neighbours pay `price` a squared step.

    Each cell's choice is the best over a tree that joins it to all the others, axis by axis. Of equal ones it is the
    shortest.
    """
    ndim = costs.ndim // 2
    lengths = (index_points(costs.shape[ndim:], costs) - costs.new_tensor(costs.shape[ndim:]) // 2).square().sum(-1)
    # With the cells last, each step below works on long runs.
    totals = (costs + 1e-5 * lengths).movedim(list(range(ndim)), list(range(ndim, 2 * ndim)))
    for axis in range(ndim, 2 * ndim):
        lines = totals.movedim(axis, 0).contiguous()
        totals = (lines + _messages(lines, price, ndim)).movedim(0, axis)
    return totals.flatten(0, ndim - 1).movedim(0, -1).contiguous().argmin(-1)


def _messages(lines: Tensor, price: float, ndim: int) -> Tensor:
    """For (length, *shifts, ...) costs, the least that the cells on both sides of each pay, given its shift."""
    both = torch.stack([lines, lines.flip(0)], 1 + ndim).flatten(1 + ndim)
    messages = torch.zeros_like(both)
    for index in range(len(both) - 1):
        least = both[index] + messages[index]
        for axis, count in enumerate(least.shape[:-1]):
            before, least = least, least.clone()
            for jump in range(1, min(_JUMP + 1, count)):
                dearer = before + price * jump**2
                for start in 0, jump:
                    least.narrow(axis, start, count - jump).clamp_(max=dearer.narrow(axis, jump - start, count - jump))
        torch.sub(least, least.flatten(0, -2).amin(0), out=messages[index + 1])
    forwards, backwards = messages.unflatten(-1, (2, -1)).unbind(-2)
    return (forwards + backwards.flip(0)).reshape(lines.shape)
