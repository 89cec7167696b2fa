"""An image as a continuous function of world coordinates."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, Image, as_tensor
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.interpolate.op import MIRROR, Positions, sample, sample_gradient
from torchmi.spline.unknown import with_stand_ins

HIGHEST_DEGREE = 5


class SplineImage(nn.Module):
    """The B-spline that passes through an image's voxels, mirrored about the outer voxel centres.

    Calling it on (..., D) world points gives (...) values, differentiable in the points and the voxels.
    Voxels that require a gradient are prefiltered at each use, so the spline follows an optimizer's updates.

    Args:
        image: an `Image`, or an array whose world is its indices; 1-D to 3-D. The spline is float64 if the
            voxels are, else float32. A voxel that is NaN or infinite gives way to a mean of the nearest known ones.
        degree: 0 (nearest), 1 (linear), up to 5.

    >>> spline = SplineImage(torch.tensor([[0.0, 2.0], [4.0, 6.0]]), degree=1)
    >>> spline(torch.tensor([0.5, 0.25])), spline.gradient(torch.tensor([0.5, 0.25]))
    (tensor(2.5000), tensor([4., 2.]))
    """

    _values: Tensor

    def __init__(self, image: Image | ArrayLike | Tensor, degree: int = 3) -> None:
        super().__init__()
        image = image if isinstance(image, Image) else Image(image)
        check_degree(degree)
        if image.shape != image.grid.shape or image.ndim not in (1, 2, 3) or 0 in image.shape:
            raise InputError(f"a spline takes one 1-D to 3-D image, not voxels of shape {image.shape}")
        self.grid, self.degree = image.grid, degree
        self._holds_voxels = image.data.requires_grad
        self._keep(image.data if self._holds_voxels else self._interpolate(image.data))

    @classmethod
    def from_coefficients(cls, coefficients: Tensor, grid: Grid, degree: int = 3) -> SplineImage:
        """The spline with these float32 or float64 coefficients, of `grid.shape`. They are not copied."""
        check_degree(degree)
        if coefficients.shape != grid.shape or coefficients.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"coefficients must be float32 or float64 of shape {grid.shape}, "
                f"not {coefficients.dtype} of shape {tuple(coefficients.shape)}"
            )
        spline = cls.__new__(cls)
        nn.Module.__init__(spline)
        spline.grid, spline.degree, spline._holds_voxels = grid, degree, False
        spline._keep(coefficients)
        return spline

    @property
    def coefficients(self) -> Tensor:
        """(*grid.shape) weights of the B-splines, contiguous."""
        values = self._interpolate(self._values) if self._holds_voxels else self._values
        return values.to(working_dtype(values.dtype)).contiguous()

    def forward(self, points: Tensor | ArrayLike) -> Tensor:
        """(...) values at (..., D) world points; NaN at a point that is not finite."""
        coefficients, positions, shape = self._locate(points)
        return sample(coefficients, positions, self.degree, MIRROR).reshape(shape)

    def gradient(self, points: Tensor | ArrayLike) -> Tensor:
        """(..., D) derivatives along the world axes, per millimetre, at (..., D) world points."""
        coefficients, positions, shape = self._locate(points)
        slopes = sample_gradient(coefficients, positions, self.degree, MIRROR)[0].flatten(1)
        to_indices = torch.as_tensor(np.linalg.inv(self.grid.affine)[:-1, :-1]).to(slopes)
        return (slopes.T[:, :, None] * to_indices).sum(1).reshape(*shape, self.grid.ndim)

    def extra_repr(self) -> str:
        return f"shape={self.grid.shape}, degree={self.degree}"

    def _keep(self, values: Tensor) -> None:
        if isinstance(values, nn.Parameter):
            self._values = values
        else:
            self.register_buffer("_values", values.contiguous() if not values.requires_grad else values)

    def _interpolate(self, voxels: Tensor) -> Tensor:
        is_whole, voxels = not voxels.is_floating_point(), voxels.to(working_dtype(voxels.dtype))
        if not (is_whole or surely_finite(voxels)):
            voxels = with_stand_ins(voxels[None, None], self.degree)[0, 0]
        return prefilter(voxels, self.degree, voxels.ndim)

    def _locate(self, points: Tensor | ArrayLike) -> tuple[Tensor, Positions, torch.Size]:
        """(1, 1, *shape) coefficients, where to sample them, and the points' leading shape."""
        coefficients, points, ndim = self.coefficients, as_tensor(points), self.grid.ndim
        if points.shape[-1:] != (ndim,):
            raise InputError(f"a {ndim}-D spline takes (..., {ndim}) points, not {tuple(points.shape)}")
        world = points.reshape(-1, ndim).to(torch.promote_types(points.dtype, coefficients.dtype))
        matrix = torch.as_tensor(np.linalg.inv(self.grid.affine)[:-1, :-1]).to(world)
        world = world - torch.as_tensor(self.grid.affine[:-1, -1]).to(world)
        indices = (matrix[:, :, None] * world.T).sum(1).to(coefficients.dtype).to(coefficients.device)
        return coefficients[None, None], Positions.at(indices[None]), points.shape[:-1]


def check_degree(degree: int) -> None:
    """Refuse a degree that the image model does not offer."""
    # A tuple, because the compiler of torch 2.5 cannot trace a union.
    if not isinstance(degree, (int, np.integer)) or not 0 <= degree <= HIGHEST_DEGREE:
        raise InputError(f"degree must be a whole number from 0 to {HIGHEST_DEGREE}, not {degree!r}")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision in which voxels of a dtype are interpolated."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def surely_finite(voxels: Tensor) -> bool:
    """A look that spares most CPU images a copy, and wakes no OpenMP threads."""
    if torch.compiler.is_compiling() or type(voxels) not in (Tensor, nn.Parameter):
        return False
    if voxels.device.type != "cpu" or torch._C._are_functorch_transforms_active():
        return False
    array = voxels.detach().resolve_neg().numpy()
    return bool(np.isfinite(array.min(initial=0)) and np.isfinite(array.max(initial=0)))
