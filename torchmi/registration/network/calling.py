"""Calling a network as it wants to be called, and reading what it returns."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmi.errors import InputError
from torchmi.registration.network.preparation import preparation_of
from torchmi.similarity.masking import signature_of, takes
from torchmi.transforms.base import Transform
from torchmi.transforms.deformable import Displacement
from torchmi.transforms.linear import Affine

_MULTIPLES = (8, 16, 32, 64)


def call_network(network: nn.Module, fixed: Tensor, moving: Tensor, multiple: int = 1) -> tuple[Transform, int]:
    """A network's transforms, in voxel indices, for (B, C, *spatial) images; and the multiple that their sides needed.

    A U-Net fails on sides that it cannot halve often enough. The images are then padded with zeros at their far ends.
    Passing the `multiple` of an earlier call saves the failure.
    """
    errors, tried, sides = [], [], fixed.shape[2:]
    for each in (multiple, *_MULTIPLES):
        if (margins := [margin for side in sides[::-1] for margin in (0, -side % each)]) in tried:
            continue
        tried.append(margins)
        first, second = (functional.pad(images, margins) if any(margins) else images for images in (fixed, moving))
        try:
            return _as_transform(_output(network, first, second), first, tuple(sides)), each
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, AssertionError) as error:
            errors.append(error)
    raise errors[0]


def _output(network: nn.Module, fixed: Tensor, moving: Tensor) -> Any:
    if not takes(network, fixed, moving):
        return network(torch.cat([fixed, moving], 1))
    if list(signature_of(network).parameters)[:2] == ["moving", "fixed"] and preparation_of(network).by_name:
        return network(moving, fixed)
    return network(fixed, moving)


def _as_transform(output: Any, images: Tensor, sides: tuple[int, ...]) -> Transform:
    """A transform, a displacement in voxels or matrices; alone, or as the one such item of a tuple."""
    batch, ndim = len(images), len(sides)
    field, matrices = (batch, ndim, *images.shape[2:]), (batch, ndim + 1, ndim + 1)
    items = output if isinstance(output, tuple | list) else [output]
    found: list[Any] = [x for x in items if isinstance(x, Transform) and x.ndim == ndim and x.batch == batch]
    found = found or [x for x in items if isinstance(x, Tensor) and x.shape in (field, matrices)]
    if len(found) != 1:
        given = (str(tuple(x.shape)) if isinstance(x, Tensor) else f"this {type(x).__name__}" for x in items)
        raise InputError(
            f"the network must return a batch of {batch} {ndim}-D transforms, a displacement of shape {field} or "
            f"matrices of shape {matrices}, or a tuple with just one of them; not {' and '.join(given)}"
        )
    (output,) = found
    if isinstance(output, Transform):
        return output
    if output.shape == field:
        return Displacement(sides).using(output[(..., *map(slice, sides))])
    top = output[:, :-1].float() - torch.eye(ndim, ndim + 1, device=output.device)
    return Affine(ndim).using(torch.cat([top[..., -1], top[..., :-1].flatten(1)], 1))
