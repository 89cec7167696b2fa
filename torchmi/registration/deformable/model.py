"""The splines that the deformable stage fits, and the motions to which they are held."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid, Image
from torchmi.registration.deformable.folding import unfold, unfolded_flow
from torchmi.registration.deformable.rigid import Rigidity, RigidParts
from torchmi.registration.deformable.schedule import SplineLevel
from torchmi.registration.deformable.symmetric import Meeting
from torchmi.settings import Settings
from torchmi.spline.pyramid import coarse_grid
from torchmi.transforms.base import Chain
from torchmi.transforms.deformable import Deformable, Displacement, FreeForm, Velocity, mix_components
from torchmi.transforms.homography import tangent
from torchmi.transforms.lattice import along_axes
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import linear_part

# A flow is traced in so many steps to find the control points that a rigid part passes.
_LEGS = 8
_CORRECTIONS = 3


class Splines:
    """Cubic B-splines of displacements or velocities before a matrix, whose control points grow finer.

    Attributes:
        layer: has the weights that an optimizer changes.
        field: the splines as `transform` last used them, held to the motions that are allowed.
        origin: the weights with which the level was entered.
        direction: (D,) the unit world vector along which they move, or None for any.
    """

    def __init__(
        self,
        grid: Grid,
        linear: Linear,
        levels: list[SplineLevel],
        settings: Settings,
        rigid: Image | None,
        device: torch.device,
    ) -> None:
        self.linear, self.pose, self._settings = linear, linear_part(linear), settings
        self.layer = self.field = FreeForm(grid, levels[0].controls).to(device)
        self.direction = None if (axis := settings.along) is None else grid.affine[:-1, axis] / grid.spacing[axis]
        self._parts = None if rigid is None else RigidParts(rigid, levels[-1].controls)
        self._rigidity: Rigidity | None = None

    @torch.no_grad()
    def enter(self, level: SplineLevel) -> None:
        """Move on to a level's control points."""
        if not np.allclose(self.layer.spacing, level.controls):
            self.layer = self.layer.refined(level.controls)
        self._flow = Velocity(coarse_grid(self.layer.grid, 2 * level.spacing)) if self._settings.is_flow else None
        if self._parts is not None:
            paths = [self.layer.lattice.points(torch.float64).flatten(0, -2)]
            if self._flow is not None:
                leg = self._flow.using(self.layer.displacement(self._flow.grid).cpu() / -_LEGS)
                for _ in range(_LEGS):
                    paths.append(leg(paths[-1]))
            owners, may_turn = self._parts.owners(torch.stack(paths).numpy()), self.direction is None
            self._rigidity = Rigidity(self.layer.lattice, owners, self.pose, self._flow is not None, may_turn)
        self.origin = self.layer.weights.detach().clone()
        self.settle()

    @torch.no_grad()
    def precede(self, first: Deformable) -> None:
        """Let another deformation act before the splines', as far as their control points can follow it."""
        weights, points = self.layer.weights, self.layer.lattice.points().to(self.layer.weights)
        wanted = self.transform().steps[0](first(points))
        weights.copy_((self.layer(first(points)) - points).movedim(-1, 0))
        # A flow's velocities move points that have already moved, so their effect has to be measured.
        for _ in range(_CORRECTIONS if self._flow else 0):
            weights.add_((wanted - self.transform().steps[0](points)).movedim(-1, 0), alpha=0.5)
        self.settle()

    def transform(self) -> Chain:
        """The whole map, under autograd. Its first step is the displacement."""
        weights = self._allowed(self.layer.weights)
        self.field = self.layer if weights is self.layer.weights else self.layer.using(weights)
        if self._flow is None:
            return Chain(self.field, self.linear)
        flow = self._flow.using(self.field.displacement(self._flow.grid))
        if self._settings.symmetric:
            return Meeting(flow, self.linear)
        return Chain(Displacement.from_transform(flow, flow.grid), self.linear)

    @torch.no_grad()
    def settle(self) -> None:
        """Drop what the weights hold beyond the motions that are allowed."""
        self.layer.weights.copy_(self._allowed(self.layer.weights))

    @property
    def is_at_bound(self) -> bool:
        """Whether `max_shift` holds back more than a stray few of the weights."""
        if self._settings.max_shift is None:
            return False
        return float((self._excess(self.layer.weights.detach()) > 0.99).float().mean()) > 0.01

    def spreading(self, reach: float) -> Callable[[Tensor], Tensor]:
        """(1 - reach² Laplacian)⁻¹ by cosine transforms. An edge then draws its surroundings along."""
        waves = [np.pi * np.arange(count) / count for count in self.layer.lattice.shape]
        cosines = [np.cos(np.outer(wave, np.arange(len(wave)) + 0.5)) for wave in waves]
        cosines = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in cosines]
        steps = zip(waves, self.layer.spacing, strict=True)
        curvatures = ((2 * np.sin(wave / 2) * reach / step) ** 2 for wave, step in steps)
        gains = self.layer.weights.new_tensor(1 / sum(np.ix_(*curvatures), start=1))
        return lambda forces: along_axes(along_axes(forces, cosines) * gains, [each.T for each in cosines])

    def finished(self, level: SplineLevel) -> Deformable:
        """The deformation after its last `level`, without folds, on the host."""
        layer = self.layer.requires_grad_(False)
        if self._settings.is_flow:
            return unfolded_flow(layer, coarse_grid(layer.grid, level.spacing)).cpu()
        unfold(layer, None if self._rigidity is None else self._rigidity.held)
        return layer.cpu()

    def _allowed(self, weights: Tensor) -> Tensor:
        if self.direction is not None:
            weights = mix_components(np.outer(self.direction, self.direction), weights)
        weights = weights if self._rigidity is None else self._rigidity(weights)
        # A spline is nowhere longer than its weights, and a flow leads no further than its speed.
        return weights if self._settings.max_shift is None else weights * self._excess(weights).clamp_min(1).rsqrt()

    def _excess(self, weights: Tensor) -> Tensor:
        """The squared length of each weight in the moving image's world, over that of `max_shift`."""
        moves = mix_components(tangent(self.pose, self.layer.grid.centre)[:-1, :-1], weights)
        return moves.square().sum(0) / (self._settings.max_shift or np.inf) ** 2
