"""Resampling an image through a transform or a displacement."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.interpolate.op import BORDER, FILL, MIRROR, Positions, nearest, sample
from torchmi.spline.model import check_degree, surely_finite, working_dtype
from torchmi.spline.unknown import with_stand_ins
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Deformable, counts_indices
from torchmi.transforms.linear import Linear
from torchmi.transforms.positions import displaced, transformed

Padding = Literal["zeros", "border", "mirror"] | float

_PADDINGS = {"zeros": FILL, "border": BORDER, "mirror": MIRROR}
# Few torch operations know the wide unsigned dtypes; their bits travel as signed ones.
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def warp(
    moving: Tensor | Image,
    transform: Transform | Tensor,
    degree: int = 3,
    *,
    grid: Grid | None = None,
    moving_grid: Grid | None = None,
    padding: Padding = "zeros",
    labels: bool = False,
    return_mask: bool = False,
) -> Any:
    """Resample `moving` with B-spline interpolation: `out[p] = moving[transform(p)]`.

    Differentiable in the voxels and in the transform or displacement. A voxel that is NaN or infinite stays
    so where it lands, and its neighbours are interpolated from the known voxels alone.

    Args:
        moving: a (B, C, *spatial) tensor, 1-D to 3-D, whose world is its indices or `moving_grid`'s; or an `Image`.
        transform: a `Transform` or (B, D+1, D+1) affine matrices, from output world points to `moving`'s; or a
            (B, D, *spatial) displacement in voxels, channel i along axis i: `out[p] = moving[p + d[p]]`. A batch of
            one on either side serves every item of the other.
        degree: 0 (nearest, which has no gradient in the transform), 1 (linear), up to 5.
        grid: of the output; by default `moving`'s. A displacement then lies on it and counts its voxels. A transform
            from a `RegistrationLayer` brings the grids of its tensors along.
        moving_grid: where a tensor's voxels lie. It is needed if `grid`, or a deformation's own, has the tensor's
            shape and a world other than its indices.
        padding: what lies out of view, which starts half a voxel beyond the outer voxel centres: "zeros", a
            number, "border" (the nearest edge value) or "mirror".
        labels: copy the nearest voxel, exactly and in its own dtype, whatever the degree.
        return_mask: also return where the output is in view, as booleans.

    Returns:
        A (B, C, *grid.shape) tensor, with a (B, 1, *grid.shape) mask if asked; or an `Image`, with a mask
        `Image`. Integers become float32, as does half precision under autocast; other dtypes are kept.

    >>> warp(torch.tensor([[[1.0, 2.0, 4.0]]]), torch.full((1, 1, 3), 0.75), degree=1)
    tensor([[[1.7500, 3.5000, 0.0000]]])
    """
    check_degree(degree)
    mode, fill = _parse(padding)
    voxels = _as_batch(moving)
    size = tuple(voxels.shape[2:])
    if isinstance(transform, Tensor) and transform.ndim < 4 and transform.shape[-2:] == (len(size) + 1,) * 2:
        transform = _Matrices(transform)
    grid, source = _grids(moving, size, transform, grid, moving_grid)
    dtype = working_dtype(voxels.dtype)
    if isinstance(transform, Transform):
        positions = transformed(transform, size, source, grid, dtype, voxels.device)
    elif isinstance(transform, Tensor):
        positions = displaced(transform, size, source, grid, dtype, voxels.device)
    else:
        raise InputError(
            f"warp takes a Transform, or a tensor of displacements or matrices, not {type(transform).__name__}"
        )
    positions = _broadcast(positions, voxels.shape[0], isinstance(moving, Image))

    if labels:
        warped = _copy_nearest(voxels, positions, mode, fill)
    else:
        warped = _interpolate(voxels, positions, degree, mode, float(fill))
        if voxels.is_floating_point() and not _autocasting(voxels.device):
            warped = warped.to(voxels.dtype)
    mask = nearest(size, positions, FILL)[:, None] >= 0 if return_mask else None
    if isinstance(moving, Image):
        grid = grid or moving.grid
        image = Image(warped[0].movedim(0, -1).reshape(*grid.shape, *moving.shape[grid.ndim :]), grid)
        return image if mask is None else (image, Image(mask[0, 0], grid))
    return warped if mask is None else (warped, mask)


class Warp(nn.Module):
    """`warp` as a layer: `Warp(degree, ...)(moving, transform, grid=None, moving_grid=None)`. It has no parameters."""

    def __init__(
        self, degree: int = 3, *, padding: Padding = "zeros", labels: bool = False, return_mask: bool = False
    ) -> None:
        super().__init__()
        check_degree(degree)
        _parse(padding)
        self.degree, self.labels, self.return_mask = degree, labels, return_mask
        self.padding: Padding = padding

    def forward(
        self,
        moving: Tensor | Image,
        transform: Transform | Tensor,
        grid: Grid | None = None,
        moving_grid: Grid | None = None,
    ) -> Any:
        """See `warp`."""
        return warp(
            moving,
            transform,
            self.degree,
            grid=grid,
            moving_grid=moving_grid,
            padding=self.padding,
            labels=self.labels,
            return_mask=self.return_mask,
        )

    def extra_repr(self) -> str:
        return f"degree={self.degree}, padding={self.padding!r}, labels={self.labels}"


class _Matrices(Linear):
    """A tensor of matrices as it is, so that gradients reach it."""

    def __init__(self, matrices: Tensor) -> None:
        super().__init__(matrices.shape[-1] - 1)
        self._matrices = matrices
        # Only on the CPU, since looking would stall an accelerator.
        rows = matrices[..., -1, :].detach().float()
        if surely_finite(rows) and ((rows - torch.eye(self.ndim + 1, device="cpu")[-1]).abs() > 1e-5).any():
            raise InputError("the last row of an affine matrix is 0, ..., 0, 1; are these transposed, or projective?")

    @property
    def matrix(self) -> Tensor:
        return self._matrices


def _grids(
    moving: Tensor | Image, size: tuple[int, ...], transform: Transform | Tensor, grid: Grid | None, source: Grid | None
) -> tuple[Grid | None, Grid | None]:
    """The output's grid and `moving`'s. None means `moving`'s, and its indices."""
    for name, given in (("grid", grid), ("moving_grid", source)):
        if given is not None and not isinstance(given, Grid):
            raise InputError(f"{name} must be one Grid(shape, affine), not a {type(given).__name__}")
    is_placed = getattr(transform, "placement", None) is not None
    if isinstance(moving, Image):
        if source is not None:
            raise InputError("moving_grid is for a tensor; an Image has its own")
        source = moving.grid
    elif isinstance(transform, Linear) and transform.grids is not None and not is_placed:
        if source is None and transform.grids[1].shape != size:
            raise InputError(
                f"the transform was found for moving images of shape {transform.grids[1].shape}, not {size}"
            )
        grid, source = grid or transform.grids[0], source or transform.grids[1]
    if source is not None and source.shape != size:
        raise InputError(f"moving_grid has shape {source.shape}, but the images have {size}")
    if grid is not None and grid.ndim != len(size):
        raise InputError(f"cannot warp a {len(size)}-D image onto a grid of shape {grid.shape}")
    if source is None and not is_placed:
        _check_world(size, transform, grid)
    return grid, source


def _check_world(size: tuple[int, ...], transform: Transform | Tensor, grid: Grid | None) -> None:
    """Keep a grid's millimetres from being read as a tensor's indices in silence."""
    first = transform
    while isinstance(first, Chain):
        first = first.steps[0]
    advice = "say where its voxels lie with moving_grid=, which is Grid(shape, np.eye(D + 1)) for the indices"
    for each in (grid, first.grid if isinstance(first, Deformable) else None):
        # A half-resolution field over a single voxel has the image's shape too.
        if each is not None and each.shape == size and max(size) > 1 and not counts_indices(each):
            raise InputError(f"the grid is in world units, but a tensor's world is its indices; {advice}")
    is_field = isinstance(transform, Tensor) and not torch.compiler.is_compiling()
    if is_field and grid is not None and not counts_indices(grid):
        warnings.warn(f"the grid's world is taken for the tensor's indices; {advice}", stacklevel=4)


def _parse(padding: Padding) -> tuple[int, float]:
    if isinstance(padding, str) and padding in _PADDINGS:
        return _PADDINGS[padding], 0
    if isinstance(padding, (int, float, Real)):
        return FILL, padding
    raise InputError(f"padding must be {', '.join(_PADDINGS)} or a number, not {padding!r}")


def _autocasting(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def _as_batch(moving: Tensor | Image) -> Tensor:
    """(B, C, *spatial) voxels. The volumes of a series are channels."""
    if isinstance(moving, Image):
        if moving.ndim not in (1, 2, 3) or 0 in moving.shape:
            raise InputError(f"warp takes a 1-D to 3-D image, not one of shape {moving.grid.shape}")
        return moving.data.reshape(*moving.grid.shape, -1).movedim(-1, 0)[None]
    if not isinstance(moving, Tensor):
        raise InputError(f"warp takes a tensor or an Image, not {type(moving).__name__}")
    if moving.ndim not in (3, 4, 5) or 0 in moving.shape[2:]:
        raise InputError(f"moving must be (B, C, *spatial) with 1 to 3 spatial axes, not {tuple(moving.shape)}")
    if moving.is_complex():
        raise InputError(f"voxels must be real numbers, not {moving.dtype}")
    return moving


def _broadcast(positions: Positions, batch: int, single: bool) -> Positions:
    matrix, field, shape = positions
    count = (matrix if field is None else field).shape[0]
    if count != 1 and (single or batch not in (1, count)):
        target = "one Image" if single else f"a batch of {batch} images"
        raise InputError(f"cannot warp {target} with a batch of {count} transforms")
    batch = count if batch == 1 else batch
    field = None if field is None else field.expand(batch, *field.shape[1:])
    return Positions(matrix.expand(batch, -1, -1), field, shape)


def _interpolate(voxels: Tensor, positions: Positions, degree: int, mode: int, fill: float) -> Tensor:
    def resample(coefficients: Tensor, where: Positions, degree: int, fill: float) -> Tensor:
        return sample(coefficients.expand(where.matrix.shape[0], *voxels.shape[1:]), where, degree, mode, fill)

    ndim, is_whole = voxels.ndim - 2, not voxels.is_floating_point()
    voxels = voxels.to(working_dtype(voxels.dtype))
    if degree == 0:
        return resample(voxels, positions.detach(), 0, fill)
    if is_whole or surely_finite(voxels):
        return resample(prefilter(voxels, degree, ndim), positions, degree, fill)
    # The prefilter would spread one NaN over the image, so such voxels travel apart.
    finite = with_stand_ins(voxels, degree)
    rest = resample((voxels - finite).detach(), positions.detach(), 0, 0.0)
    return resample(prefilter(finite, degree, ndim), positions, degree, fill) + rest


def _copy_nearest(voxels: Tensor, positions: Positions, mode: int, fill: float) -> Tensor:
    dtype = voxels.dtype
    if not voxels.is_floating_point():
        low, high = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
        if not low <= fill <= high or fill != int(fill):
            raise InputError(f"labels of {dtype} cannot be padded with {fill}")
        fill = int(fill)
        if dtype in _SIGNED:
            voxels, fill = voxels.view(_SIGNED[dtype]), fill - (high + 1) * (fill > high // 2)
    indices = nearest(tuple(voxels.shape[2:]), positions, mode).flatten(1)[:, None]
    table = voxels.flatten(2).expand(indices.shape[0], -1, -1)
    copied = table.gather(2, indices.clamp(min=0).expand(-1, table.shape[1], -1))
    copied = copied.masked_fill(indices < 0, fill).unflatten(2, positions.shape)
    return copied.view(dtype) if dtype in _SIGNED else copied
