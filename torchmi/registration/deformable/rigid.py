"""Parts that stay rigid. The control points in and around each follow one rigid motion, which splines reproduce."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.spatial import KDTree
from torch import Tensor

from torchmi.image import Grid, Image
from torchmi.io.images import as_array
from torchmi.transforms.base import Transform

# In cells of the finest lattice. A control point further from a voxel has under 3% of a say in it.
_REACH = 1.5
_MOST_POINTS = 200_000
_ROUNDS_OF_LOGARITHM = 8


class RigidParts:
    """The connected parts of a mask, for a spline whose finest control points are (D,) `controls` apart."""

    def __init__(self, mask: Image, controls: ArrayLike) -> None:
        indices, parts = _parts_of(mask)
        self._grid, self._scale = mask.grid, mask.grid.spacing / np.asarray(controls)
        # One voxel stands for all that lie within a quarter of a cell.
        boxes = (indices * self._scale * 4).astype(int)
        kept = np.unique(np.ravel_multi_index(tuple(boxes.T), boxes.max(0) + 1), return_index=True)[1]
        self._tree, self._parts = KDTree(indices[kept] * self._scale), parts[kept]

    def owners(self, paths: np.ndarray) -> np.ndarray:
        """For (T, N, D) paths of world points, the (N,) part that each comes nearest to; -1 if none is in reach."""
        cells = self._grid.to_indices(paths) * self._scale
        distances, nearest = self._tree.query(cells, p=np.inf, distance_upper_bound=_REACH + 1e-3)
        return np.append(self._parts, -1)[np.take_along_axis(nearest, distances.argmin(0)[None], 0)[0]]


class Rigidity:
    """Turns a lattice's weights into the nearest ones under which each part, once through `pose`, has its shape.

    Args:
        lattice: of the control points.
        owners: for each of them, its part or -1. A part with too few to span a volume is left free.
        pose: the matrix that follows the field.
        is_flow: whether the weights are velocities.
        may_turn: if not, the parts only shift.

    Attributes:
        held: the flat indices of the weights that it sets.
    """

    def __init__(self, lattice: Grid, owners: np.ndarray, pose: np.ndarray, is_flow: bool, may_turn: bool) -> None:
        def gather(held: np.ndarray) -> None:
            self.held = torch.from_numpy(held)
            self._groups = _Groups(owners[held], lattice.to_world(np.stack(np.unravel_index(held, lattice.shape), -1)))

        gather(held := np.flatnonzero(owners >= 0))
        if len(held):
            spans = np.linalg.matrix_rank(self._groups.spreads.numpy(), rtol=1e-9) == lattice.ndim
            gather(held[spans[self._groups.numbers.numpy()]])
        self._pose, self._is_flow, self._may_turn = torch.from_numpy(pose[:-1, :-1].copy()), is_flow, may_turn

    def __call__(self, weights: Tensor) -> Tensor:
        """(D, *lattice.shape), differentiably. The few small matrices are worked out on the host."""
        if not len(self.held):
            return weights
        groups, held, flat = self._groups, self.held.to(weights.device), weights.flatten(1)
        vectors = flat.index_select(1, held).T.cpu().double()
        rigid = groups.mean(vectors)[groups.numbers]
        if self._may_turn:
            slopes = groups.products(vectors) @ groups.spreads.inverse()
            wanted = self._pose.inverse() @ _rotations(self._pose @ self._matrices(slopes) @ groups.spreads)
            for _ in range(_ROUNDS_OF_LOGARITHM if self._is_flow else 1):
                found = self._matrices(slopes)
                slopes = slopes + (torch.linalg.solve(found, wanted - found) if self._is_flow else wanted - found)
            rigid = rigid + groups.times(slopes)
        return flat.index_copy(1, held, rigid.T.to(weights.dtype).to(weights.device)).reshape(weights.shape)

    def _matrices(self, slopes: Tensor) -> Tensor:
        return torch.linalg.matrix_exp(slopes) if self._is_flow else slopes + torch.eye(len(self._pose))


@torch.no_grad()
def rigid_error(mask: Image, transform: Transform) -> float:
    """The furthest that a voxel of a part lands from where the part's best rigid motion puts it, in world units."""
    indices, parts = _parts_of(mask)
    some = np.random.default_rng(0).permutation(len(parts))[:_MOST_POINTS]
    points = mask.grid.to_world(indices[some])
    groups, moved = _Groups(parts[some], points), transform(torch.from_numpy(points))
    fitted = groups.mean(moved)[groups.numbers] + groups.times(_rotations(groups.products(moved)))
    return float((moved - fitted).norm(dim=1).max())


class _Groups:
    """Sums over (N, D) points that belong to K groups."""

    def __init__(self, names: np.ndarray, points: np.ndarray) -> None:
        _, self.numbers, self._counts = torch.from_numpy(names).unique(return_inverse=True, return_counts=True)
        self._offsets = torch.from_numpy(points) - self.mean(torch.from_numpy(points))[self.numbers]
        self.spreads = self.products(self._offsets)

    def mean(self, vectors: Tensor) -> Tensor:
        return self._sum(vectors) / self._counts[:, None]

    def products(self, vectors: Tensor) -> Tensor:
        """(K, D, D) sums of each point's vector times its offset from its group's centre."""
        return self._sum(vectors[:, :, None] * self._offsets[:, None])

    def times(self, matrices: Tensor) -> Tensor:
        """Each point's offset, multiplied by its group's matrix."""
        return (matrices[self.numbers] * self._offsets[:, None]).sum(-1)

    def _sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(self._counts), *values.shape[1:]).index_add(0, self.numbers, values)


def _parts_of(mask: Image) -> tuple[np.ndarray, np.ndarray]:
    """The (N, D) indices of a mask's voxels, and the number of each one's part."""
    parts = ndimage.label(as_array(mask), np.ones([3] * mask.ndim))[0]
    return np.argwhere(parts), parts[parts > 0].astype(np.int64)


def _rotations(matrices: Tensor) -> Tensor:
    """The nearest orthogonal matrices. The gradient of torch's own SVD is infinite for a part that is round."""
    left, sizes, right = torch.linalg.svd(matrices.detach())
    inner = left.mT @ (matrices - matrices.detach()) @ right.mT
    spin = (inner - inner.mT) / (sizes[:, :, None] + sizes[:, None]).clamp_min(1e-30)
    return left @ (spin + torch.eye(sizes.shape[1])) @ right
