"""From voxels to the coefficients of the B-spline that interpolates them, with mirror boundaries."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.kernels.bspline import poles
from torchmi.kernels.filters.cpu import noise_floor, sweep
from torchmi.kernels.ops import define
from torchmi.kernels.portable import constant, pad_mirrored
from torchmi.kernels.runtime import empty, use_fused

HIGHEST_DEGREE = 11


def prefilter(tensor: Tensor, degree: int, ndim: int) -> Tensor:
    """Spline coefficients over the last `ndim` axes of a float32 or float64 tensor; differentiable.

    One NaN spreads far along every axis. Degrees 0 and 1 return the tensor itself.

    >>> prefilter(torch.tensor([0.0, 6.0]), 3, 1)
    tensor([-6., 12.])
    """
    _check(tensor, degree, ndim)
    if degree < 2:
        return tensor
    if tensor.ndim == ndim:
        return _prefilter(tensor[None], degree, ndim, False).squeeze(0)
    return _prefilter(tensor, degree, ndim, False)


def prefilter_(tensor: Tensor, degree: int, ndim: int) -> Tensor:
    """`prefilter` in place, outside autograd. A contiguous CPU tensor needs no second buffer."""
    _check(tensor, degree, ndim)
    if degree < 2 or tensor.numel() == 0:
        return tensor
    if use_fused(tensor) and tensor.is_contiguous():
        _fused(tensor, tensor, degree, ndim, False)
    else:
        tensor.detach().copy_(prefilter(tensor.detach(), degree, ndim))
    return tensor


def _check(tensor: Tensor, degree: int, ndim: int) -> None:
    if degree not in range(HIGHEST_DEGREE + 1):
        raise InputError(f"the prefilter's degree is 0 to {HIGHEST_DEGREE}, not {degree}")
    if tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(f"the prefilter takes float32 or float64, not {tensor.dtype}")
    if not 1 <= ndim <= tensor.ndim:
        raise InputError(f"cannot prefilter {ndim} axes of shape {tuple(tensor.shape)}")


def _fused(source: Tensor, target: Tensor, degree: int, ndim: int, adjoint: bool) -> None:
    voxels, coefficients = source.detach().numpy(), target.detach().numpy()
    floor = noise_floor(voxels.reshape(-1, math.prod(voxels.shape[-ndim:])))
    for axis in reversed(range(voxels.ndim - ndim, voxels.ndim)):
        sweep(voxels, coefficients, axis, poles(degree), floor, adjoint=adjoint)
        voxels = coefficients


def _cpu(tensor: Tensor, degree: int, ndim: int, adjoint: bool) -> Tensor:
    coefficients = empty(tensor.shape, tensor.dtype)
    if tensor.numel():
        _fused(tensor.contiguous(), coefficients, degree, ndim, adjoint)
    return coefficients


def _portable(tensor: Tensor, degree: int, ndim: int, adjoint: bool) -> Tensor:
    """1 / (1 - x) = (1 + x) (1 + x^2) (1 + x^4) ... unrolls each recursion into a few whole-tensor steps.

    Not a convolution or a matrix product, which a GPU may round to TF32.
    """
    shape, gain = tensor.shape, 1.0
    axes = [axis for axis in range(len(shape) - ndim, len(shape)) if shape[axis] > 1 and tensor.numel()]
    for axis in axes:
        size = shape[axis]
        lines = tensor.reshape(math.prod(shape[:axis]), 1, size, -1).squeeze(3)
        if adjoint:
            ends = constant((2, *[1] * (size - 2), 2), tensor.dtype, tensor.device).view(-1, *[1] * (lines.ndim - 3))
            lines = lines * ends
        for pole in poles(degree):
            steps = math.ceil(math.log2(math.log(torch.finfo(tensor.dtype).eps / 4, abs(pole))))
            lines = pad_mirrored(lines, (2**steps - 1, 0)[: lines.ndim - 2])
            for shift in (2**step for step in reversed(range(steps))):
                share = pole**shift / (1 + pole ** (2 * shift))
                sides = lines[:, :, 2 * shift :] + lines[:, :, : -2 * shift]
                lines = torch.add(lines[:, :, shift:-shift], sides, alpha=share, out=sides)
                gain /= 1 + 2 * share
        tensor = lines.div_(ends) if adjoint else lines
    return (tensor.reshape(shape) * gain).contiguous()


def _backward(_: Any, arguments: tuple[Any, ...], gradient: Tensor) -> tuple[Tensor]:
    _, degree, ndim, adjoint = arguments
    return (_prefilter(gradient, degree, ndim, not adjoint),)


_prefilter = define(
    "prefilter(Tensor tensor, int degree, int ndim, bool adjoint) -> Tensor",
    fake=lambda tensor, *_: tensor.new_empty(tensor.shape),
    portable=_portable,
    cpu=_cpu,
    triton="torchmi.kernels.filters.gpu:prefilter",
    backward=_backward,
    linear=True,
)
