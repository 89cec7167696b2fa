"""The motions that an optimizer may try."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from torchmi.transforms.linear import Affine, Parametric, Rigid, Similarity, Translation

KINDS: dict[str, type[Parametric]] = {
    "translation": Translation,
    "rigid": Rigid,
    "similarity": Similarity,
    "affine": Affine,
}
_NUDGE = 1e-5


@dataclass(frozen=True)
class Motions:
    """A linear layer, and the K directions in which its weights may move.

    Args:
        layer: supplies the kind of transform, its centre and its radius.
        basis: (K, P) orthonormal rows, so that parameters are millimetres as the weights are.
    """

    layer: Parametric
    basis: np.ndarray

    @classmethod
    def free(cls, layer: Parametric) -> Motions:
        """Every motion of the layer's kind."""
        return cls(layer, np.eye(layer.weights.shape[-1]))

    def in_plane(self, normal: np.ndarray) -> Motions:
        """Those that keep to the plane through the centre with this unit normal."""
        slopes = self.linearise(np.zeros((1, len(self.basis))))[1][0, :, :-1]
        linear = slopes[:, :, :-1] * float(self.layer.radius)
        shifts = slopes @ np.append(self.layer.centre.numpy(), 1)
        of_normal, into_normal = linear @ normal, normal @ linear
        if isinstance(self.layer, Similarity):
            # One scale serves every axis, so the thickness cannot be kept out of it.
            of_normal = into_normal = of_normal - np.outer(of_normal @ normal, normal)
        directions, strengths, _ = np.linalg.svd(np.column_stack([shifts @ normal, of_normal, into_normal]))
        return Motions(self.layer, directions[:, np.count_nonzero(strengths > 1e-6) :].T @ self.basis)

    def in_plane_first(self) -> Motions:
        """3-D motions in the order of Maes et al.: tx, ty, rz, rx, ry, tz."""
        if self.layer.ndim == 2 or not isinstance(self.layer, Rigid | Similarity) or len(self.basis) < 6:
            return self
        return Motions(self.layer, self.basis[[0, 1, 5, 3, 4, 2, *range(6, len(self.basis))]])

    def matrices(self, parameters: np.ndarray) -> np.ndarray:
        """(..., D+1, D+1) matrices of (..., K) parameters."""
        with torch.inference_mode():
            return self.layer.matrix_of(torch.from_numpy(parameters @ self.basis)).numpy()

    def linearise(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrices of (B, K) parameters, and their (B, K, D+1, D+1) derivatives.

        Central differences are good to ten digits here, and take one call where autograd takes twelve.
        """
        count, nudge = len(self.basis), _NUDGE * float(self.layer.radius)
        offsets = nudge * np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)])
        matrices = self.matrices(parameters[:, None] + offsets)
        return matrices[:, 0], (matrices[:, 1 : count + 1] - matrices[:, count + 1 :]) / (2 * nudge)
