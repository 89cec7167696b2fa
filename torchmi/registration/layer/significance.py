"""The blocks' vote on each item of a layer's result, as `register` holds it, but only once it is asked for."""

from __future__ import annotations

from functools import cached_property
from typing import get_args

import torch

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.registration import decide
from torchmi.registration.confidence.votes import significance, vote
from torchmi.registration.engine.increments import FREEDOMS
from torchmi.registration.engine.parts import Parts, own_autograd
from torchmi.registration.engine.poses import increments_of
from torchmi.registration.layer.inputs import Side
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.settings import DeformableName, Settings
from torchmi.transforms.base import Transform, detached_copy
from torchmi.transforms.matrices import linear_part, nearest_matrix


class Judge:
    """Gives the significance of one item of a batch of transforms of some kind; 0 if the images show nothing."""

    def __init__(self, sides: list[Side], found: Transform, kind: str, row: int) -> None:
        self._sides, self._found, self._kind, self._row = sides, found, kind, row

    def __call__(self) -> float:
        return self._significance

    def __getstate__(self) -> dict[str, float]:
        # A saved transform should not hold the images.
        return {"_significance": self._significance}

    @cached_property
    def _significance(self) -> float:
        sides, is_bent = [side.item(self._row) for side in self._sides], self._kind in get_args(DeformableName)
        images = ([Image(channel, side.grids[0]) for channel in side.voxels[0].cpu()] for side in sides)
        masks = (None if side.mask is None else Image(side.mask[0, 0].cpu(), side.grids[0]) for side in sides)
        with own_autograd(), torch.no_grad():
            found = self._found[self._row]
            # A deformation can please every block, whatever the images. So they vote on the matrix that it is around.
            pose = nearest_matrix(found, sides[0].grids[0])[0] if is_bent else linear_part(found)
            try:
                inputs = Inputs.read(next(images), next(images), next(masks), next(masks), "cpu")
                pair = Pair.of(inputs, decide.cleaning(Settings(), Parts()))
            except InputError:
                return 0.0
            pair = pair.suited_to(pose)
            parameters = len(increments_of(pair, FREEDOMS["affine" if is_bent else self._kind], pose))
            return significance(vote(pair, pose, parameters, lenient=is_bent), is_bent)


def judges(sides: list[Side], found: Transform, kind: str) -> tuple[Judge, ...]:
    """One for each item. They hold no graph."""
    sides, found = [side._replace(voxels=side.voxels.detach()) for side in sides], detached_copy(found)
    return tuple(Judge(sides, found, kind, row) for row in range(len(sides[0].voxels)))
