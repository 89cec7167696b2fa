"""The motions that an optimizer may try."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch

from torchmi.transforms.linear import Affine, Parametric, Rigid, Similarity, Translation
from torchmi.transforms.projective import Projective


class Freedom(IntEnum):
    """How much a linear map may do. Each includes the ones before it."""

    SHIFT = 0
    ROTATION = 1
    SCALE = 2
    SHEAR = 3
    PERSPECTIVE = 4

    @property
    def layer(self) -> type[Parametric]:
        """The transform that can do this much and no more."""
        return (Translation, Rigid, Similarity, Affine, Projective)[self]


FREEDOMS = {
    "translation": Freedom.SHIFT,
    "rigid": Freedom.ROTATION,
    "similarity": Freedom.SCALE,
    "affine": Freedom.SHEAR,
    "projective": Freedom.PERSPECTIVE,
}
_NUDGE = 1e-5


@dataclass(frozen=True)
class PoseIncrements:
    """Linear maps of one kind, as a function of K parameters that are zero at the identity.

    A sum of generators becomes a matrix by Cayley's transform, which turns a spin into an exact rotation. That and
    its derivative take a handful of NumPy calls, where a layer's formula costs more than a coarse level's samples.

    Args:
        generators: (K, D+1, D+1) derivatives of the world matrix at the identity.
        centre: (D,) the world point that rotations and scales leave in place.
    """

    generators: np.ndarray
    centre: np.ndarray

    @classmethod
    def of(cls, layer: Parametric) -> PoseIncrements:
        """The motions along each of a layer's (P,) weights, from the identity."""
        count, nudge = layer.weights.shape[-1], _NUDGE * float(layer.radius)
        # Central differences are good to ten digits here, and take one call where autograd takes twelve.
        offsets = nudge * np.concatenate([np.eye(count), -np.eye(count)])
        with torch.no_grad():
            matrices = layer.matrix_of(torch.from_numpy(offsets)).numpy()
        slopes = (matrices[:count] - matrices[count:]) / (2 * nudge)
        return cls(slopes, layer.centre.cpu().double().numpy())

    def __len__(self) -> int:
        return len(self.generators)

    @property
    def shifts(self) -> np.ndarray:
        """(K, D) millimetres by which each parameter moves the centre."""
        return self.generators[:, :-1] @ np.append(self.centre, 1)

    def moves(self, points: np.ndarray) -> np.ndarray:
        """(N, D, K) millimetres by which each parameter moves (N, D) points."""
        rates = np.einsum("kij,nj->nik", self.generators, np.insert(points, points.shape[1], 1, axis=1))
        return rates[:, :-1] - points[..., None] * rates[:, -1:]

    def in_plane(self, normal: np.ndarray, radius: float) -> PoseIncrements:
        """Those that keep to the plane through the centre with this unit normal."""
        along = np.eye(len(normal)) - np.outer(normal, normal)
        # How each generator moves the centre, and points a radius from it in the plane.
        moves = np.concatenate([self.shifts[..., None], self.generators[:, :-1, :-1] @ along * radius], 2)
        directions, strengths, _ = np.linalg.svd(normal @ moves)
        staying = directions[:, np.count_nonzero(strengths > 1e-6) :].T
        directions, strengths, _ = np.linalg.svd(staying @ moves.reshape(len(self), -1))
        visible = directions[:, : np.count_nonzero(strengths > 1e-6)].T
        return PoseIncrements(np.tensordot(visible @ staying, self.generators, 1), self.centre)

    def unstrained_along(self, normal: np.ndarray) -> PoseIncrements:
        """Those that only turn a direction with the plane across it. A slice shows no other change of its normal."""
        linear = self.generators[:, :-1, :-1]
        directions, strengths, _ = np.linalg.svd((linear + linear.mT) @ normal)
        kept = directions[:, np.count_nonzero(strengths > 1e-6 * strengths[0]) :].T
        return PoseIncrements(np.tensordot(kept, self.generators, 1), self.centre)

    def axial_first(self) -> PoseIncrements:
        """The same motions in the order of Maes et al.: within the axial plane, then tilts, then the shift across."""
        tilts = np.abs(self.generators[:, 2:-1, :-1]).sum((1, 2)) > 1e-6 * np.abs(self.generators[:, :-1, :-1]).max()
        leaves = np.abs(self.shifts[:, 2:]).sum(1) > 0.5
        return PoseIncrements(self.generators[np.argsort(tilts + 2 * leaves, kind="stable")], self.centre)

    def matrices(self, parameters: np.ndarray) -> np.ndarray:
        """(B, D+1, D+1) matrices of (B, K) parameters."""
        return self.linearise(parameters)[0]

    def linearise(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrices of (B, K) parameters, and their (B, K, D+1, D+1) derivatives."""
        (matrices, slopes), *others = (_cayley(parameters, generators) for generators in self._factors)
        for factor, factor_slopes in others:
            matrices, slopes = matrices @ factor, slopes @ factor[:, None] + matrices[:, None] @ factor_slopes
        return matrices, slopes

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        """The generators, with any even scaling split off: transformed together with a spin, it would turn uneven."""
        ndim = len(self.centre)
        rates = np.trace(self.generators, axis1=1, axis2=2) / ndim
        if np.abs(rates).max() <= 1e-7 * np.abs(self.generators[:, :-1, :-1]).max():
            return [self.generators]
        zoom = np.zeros_like(self.generators)
        zoom[:, :-1] = rates[:, None, None] * np.column_stack([np.eye(ndim), -self.centre])
        return [self.generators - zoom, zoom]


def _cayley(parameters: np.ndarray, generators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(I - X/2)^-1 (I + X/2) for each sum X of generators, and its derivatives."""
    identity = np.eye(generators.shape[-1])
    sums = (parameters @ generators.reshape(len(generators), -1)).reshape(-1, *identity.shape)
    half = np.linalg.inv(identity - sums / 2)
    return 2 * half - identity, half[:, None] @ generators @ half[:, None]
