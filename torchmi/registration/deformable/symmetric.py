"""A flow along which both images move half way, and whose inverse is the result for the images swapped."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid, Image
from torchmi.io.images import as_array
from torchmi.registration.engine.terms import ImageTerm
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.results.result import Result
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Displacement, Velocity, mix_components
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import steps_of
from torchmi.transforms.projective import layer_for


class Meeting(Chain):
    """A flow and then a matrix, with the maps from half way along the flow.

    Attributes:
        back: to the fixed image.
        forth: to the moving image.
    """

    def __init__(self, flow: Velocity, linear: Linear) -> None:
        halves = (Velocity(flow.grid, flow.steps - 1).using(flow.weights * share) for share in (-0.5, 0.5))
        back, forth = (Displacement.from_transform(half, flow.grid) for half in halves)
        super().__init__(Displacement.from_transform(Chain(forth, forth), flow.grid), linear)
        self.back, self.forth = back, Chain(forth, linear)


class HalfWayTerm(ImageTerm):
    """An `ImageTerm` whose samples lie half way along a `Meeting`, so that both images are resampled alike."""

    @torch.no_grad()
    def hold(self, transform: Transform) -> Tensor:
        assert isinstance(transform, Meeting)
        self.fixed, self.inside = self.read(self.fixed_levels, transform.back)
        return super().hold(transform.forth)

    def images(self, transform: Transform) -> tuple[Tensor, Tensor]:
        assert isinstance(transform, Meeting)
        return self.extended(transform.forth), self.extended(transform.back, self.fixed_levels)


def is_out_of_order(inputs: Inputs) -> bool:
    """Whether the moving image is the one to carry the lattice: the smaller, or of equal ones always the same.

    The linear stage, the lattice and rounding each favour one image. With one order for both calls, all agree.
    """

    def rank(image: Image, mask: np.ndarray | None) -> tuple[Any, ...]:
        volume = abs(np.linalg.det(image.affine)) * np.prod(image.shape)
        content = zlib.crc32(np.ascontiguousarray(as_array(image)).view(np.uint8).data)
        return volume, image.shape, image.affine.tolist(), content, 0 if mask is None else np.count_nonzero(mask)

    fixed, moving = map(rank, inputs.images, inputs.masks)
    return moving < fixed


def swapped_inputs(inputs: Inputs) -> Inputs:
    """The images in the other order."""
    others, features = tuple(map(swapped_inputs, inputs.others)), inputs.features and swapped_inputs(inputs.features)
    return inputs._replace(images=inputs.images[::-1], masks=inputs.masks[::-1], others=others, features=features)


def swapped_pair(pair: Pair) -> Pair:
    """The prepared images in the other order."""
    return Pair(pair.pyramids[1], pair.pyramids[0], list(map(swapped_pair, pair.others)))


def swapped_result(result: Result) -> Result:
    """The exact inverse of a flow and a matrix, again as a flow and a matrix."""
    (flow, linear), pose, grid = steps_of(result.transform), result.matrix, result.moving.grid
    assert isinstance(flow, Velocity)
    back = Velocity(Grid(flow.lattice.shape, pose @ flow.lattice.affine), flow.steps)
    back.weights.data, back.grid = -mix_components(pose[:-1, :-1], flow.weights), grid
    kind: Any = type(linear)
    transform = Chain(back, layer_for(np.linalg.inv(pose), grid.centre, grid.radius, kind)).requires_grad_(False)
    history = [replace(level, matrix=np.linalg.inv(level.matrix).tolist()) for level in result.history]
    volumes = {"least_volume": "greatest_volume", "greatest_volume": "least_volume"}
    evidence = result.evidence | {name: 1 / result.evidence[other] for name, other in volumes.items()}
    plan = result.plan and result.plan | {"unmasked": result.plan["unmasked"][::-1], "swapped": True}
    images: dict[str, Any] = {"fixed": result.moving, "moving": result.fixed}
    return replace(result, transform=transform, history=history, evidence=evidence, plan=plan, **images)
