"""Networks that predict a transform from two images. They need torch alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.kernels.constants import precomputed
from torchmi.learn.matching import Encoder, enlarge, matchers
from torchmi.registration.engine.increments import PoseIncrements
from torchmi.transforms.deformable import Velocity
from torchmi.transforms.lattice import index_grid, index_points, without_autocast
from torchmi.transforms.linear import Affine, Parametric, Rigid
from torchmi.transforms.warp import warp

_LINEAR = {"rigid": Rigid, "affine": Affine}


class VelocityNetwork(nn.Module):
    """Predicts a stationary velocity field at half resolution, coarse to fine. It starts at the identity.

    Called on two (B, C, *spatial) tensors of any one size, fixed then moving, with values from 0 to 1, it
    returns a batch of `Velocity` transforms whose world is the voxel indices.

    Args:
        ndim: 2 or 3.
        widths: channels at 1/2, 1/4, ... of the resolution; multiples of 4. Each level doubles the reach.
        steps: of scaling and squaring.
        passes: in evaluation mode, how often it looks, each time at the moving image as aligned so far.
        channels: of each image, C.

    >>> images = torch.ones(1, 1, 45, 54)
    >>> VelocityNetwork(2)(images, images).weights.shape
    torch.Size([1, 2, 23, 27])
    """

    passes = image_channels = 1  # For pickles that hold none.

    def __init__(
        self, ndim: int = 3, widths: Sequence[int] = (16, 32, 32), steps: int = 4, passes: int = 1, channels: int = 1
    ) -> None:
        super().__init__()
        _check_passes(passes)
        self.arguments: dict[str, Any] = {
            "ndim": ndim,
            "widths": list(widths),
            "steps": steps,
            "passes": passes,
            "channels": channels,
        }
        self.ndim, self.steps, self.passes, self.image_channels = map(int, (ndim, steps, passes, channels))
        self.encoder = Encoder(ndim, widths, channels)
        self.matchers = matchers(ndim, widths, ndim)

    def forward(self, fixed: Tensor, moving: Tensor) -> Velocity:
        """B transforms, in voxels, from two (B, C, *spatial) tensors."""
        _check_images(self, fixed, moving)
        velocities = self._estimate(fixed, moving)
        layer, grid = precomputed(_flow, tuple(velocities.shape[2:]), self.steps), index_grid(fixed.shape[2:])
        for _ in range(0 if self.training else self.passes - 1):
            # Adding velocities composes their flows to first order, and the sum is still invertible.
            aligned = warp(moving, layer.using(velocities).displacement(grid), 1, padding="border")
            velocities = velocities + self._estimate(fixed, aligned)
        return layer.using(velocities)

    def _estimate(self, fixed: Tensor, moving: Tensor) -> Tensor:
        """(B, D, *spatial) velocities at half resolution, in the images' voxels."""
        pyramid, state = self.encoder(fixed, moving), None
        dtype = torch.promote_types(fixed.dtype, torch.float32)
        flow = fixed.new_zeros(len(fixed), self.ndim, *pyramid[0].shape[2:], dtype=dtype)
        for features, matcher in zip(pyramid, self.matchers, strict=True):
            if state is not None:
                flow = 2 * enlarge(flow, features.shape[2:])
            change, state = matcher(features, flow, state)
            flow = flow + 0.25 * change
        return 2 * flow


class AffineNetwork(nn.Module):
    """Predicts a rigid or affine transform, from coarse to fine. It starts at the identity.

    At each level it estimates a shift and a confidence for every voxel, and fits the transform to them by
    least squares. Called like `VelocityNetwork`, it returns a batch of `Rigid` or `Affine` transforms.

    Args:
        ndim: 2 or 3.
        transform: "rigid" or "affine".
        widths: channels at 1/2, 1/4, ... of the resolution; multiples of 4. Each level doubles the reach.
        passes: in evaluation mode, how often it looks, each time at the moving image as aligned so far.
        channels: of each image, C.
    """

    image_channels = 1  # For pickles that hold none.

    def __init__(
        self,
        ndim: int = 3,
        transform: Literal["rigid", "affine"] = "affine",
        widths: Sequence[int] = (16, 32, 32),
        passes: int = 3,
        channels: int = 1,
    ) -> None:
        super().__init__()
        _check_passes(passes)
        if transform not in _LINEAR:
            raise InputError(f"transform must be one of {', '.join(_LINEAR)}; not {transform!r}")
        self.arguments: dict[str, Any] = {
            "ndim": ndim,
            "transform": transform,
            "widths": list(widths),
            "passes": passes,
            "channels": channels,
        }
        self.ndim, self.passes, self.image_channels = map(int, (ndim, passes, channels))
        self.kind = _LINEAR[transform]
        self.encoder = Encoder(ndim, widths, channels)
        self.matchers = matchers(ndim, widths, ndim + 1)
        # How the matrix changes with each weight at the identity, (D, D + 1, P).
        generators = torch.from_numpy(PoseIncrements.of(self.kind(ndim)).generators).movedim(0, -1).float()
        self.generators: Tensor
        self.register_buffer("generators", generators[:-1], persistent=False)

    def forward(self, fixed: Tensor, moving: Tensor) -> Parametric:
        """B transforms, in voxels, from two (B, C, *spatial) tensors."""
        _check_images(self, fixed, moving)
        start = fixed.new_zeros(self.generators.shape[-1], dtype=torch.promote_types(fixed.dtype, torch.float32))
        layer = precomputed(_pose, self.kind, self.ndim).using(start)
        # The compiler cannot follow an assignment to a buffer.
        layer._buffers.update(precomputed(_anchors, tuple(fixed.shape[2:]), like=start))
        weights = self._estimate(layer, fixed, moving)
        for _ in range(0 if self.training else self.passes - 1):
            # Adding weights composes only to first order, and the next pass corrects that too.
            weights = weights + self._estimate(layer, fixed, warp(moving, layer.using(weights), 1))
        return layer.using(weights)

    def _estimate(self, layer: Parametric, fixed: Tensor, moving: Tensor) -> Tensor:
        """(B, P) weights for `layer`."""
        pyramid, state = self.encoder(fixed, moving), None
        weights = layer.weights.detach().expand(len(fixed), -1)
        for level, (features, matcher) in enumerate(zip(pyramid, self.matchers, strict=True)):
            factor = 2 ** (len(pyramid) - level)
            points = factor * index_points(features.shape[2:], weights).flatten(0, -2)
            flow = (layer.using(weights.detach())(points[None]) - points).mT / factor
            outputs, state = matcher(features, flow.unflatten(2, features.shape[2:]), state)
            with without_autocast(fixed.device):
                weights = weights + factor * self._fit((points - layer.centre) / layer.radius, outputs.flatten(2))
        return weights

    def _fit(self, points: Tensor, outputs: Tensor) -> Tensor:
        """The (B, P) weights that best explain (B, D + 1, N) shifts and confidences at (N, D) points."""
        shifts, confidence = 0.25 * outputs[:, :-1], outputs[:, -1:].sigmoid()
        confidence = confidence / (confidence.sum(-1, keepdim=True) + 1e-6)
        points = torch.cat([points, torch.ones_like(points[:, :1])], 1)
        generators = self.generators.to(points)
        normal = torch.einsum("dip,bij,djq->bpq", generators, (confidence * points.T) @ points, generators)
        target = torch.einsum("dip,bdi->bp", generators, (confidence * shifts) @ points)
        ridge = 1e-3 * torch.eye(normal.shape[-1], dtype=normal.dtype, device=normal.device)
        # The ridge rules out a singular matrix, for which `solve` would read from the device.
        return torch.linalg.solve_ex(normal + ridge, target)[0]


def _flow(shape: tuple[int, ...], steps: int) -> Velocity:
    """A layer at half resolution, whose own weights take no memory."""
    with torch.device("meta"):
        return Velocity(index_grid(shape, 2), steps)


def _pose(kind: type[Parametric], ndim: int) -> Parametric:
    return kind(ndim, np.zeros(ndim), 1.0)


def _anchors(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    return {"centre": index_grid(shape).centre, "radius": np.array(index_grid(shape).radius)}


def _check_passes(passes: int) -> None:
    if passes < 1:
        raise InputError(f"passes must be at least 1, not {passes}")


def _check_images(network: VelocityNetwork | AffineNetwork, fixed: Tensor, moving: Tensor) -> None:
    ndim, channels = network.ndim, network.image_channels
    if torch.jit.is_tracing():
        raise NotImplementedError("torch.jit.trace cannot record torchmi's networks: use torch.export")
    if fixed.shape != moving.shape or fixed.ndim != ndim + 2 or fixed.shape[1] != channels:
        raise InputError(
            f"a {ndim}-D network takes two (B, {channels}, *spatial) tensors of one shape, "
            f"not {tuple(fixed.shape)} and {tuple(moving.shape)}"
        )
