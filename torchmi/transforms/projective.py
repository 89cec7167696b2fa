"""The transform between two photographs of a plane."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import converted
from torchmi.transforms.homography import has_perspective, scaled_at
from torchmi.transforms.linear import Affine, Parametric, matrix_product


class Projective(Parametric):
    """A homography, in 2-D only: y = A (x - centre) / (1 + p · (x - centre)) + centre + translation.

    Its 8 weights are `Affine`'s, then p times the square of `radius`. See `Parametric` for units and arguments.
    `matrix` divides by 1 at the centre.

    >>> tilt = Projective.from_matrix([[1, 0, 0], [0, 1, 0], [0.5, 0, 1]])
    >>> tilt(torch.tensor([2.0, 6.0]))
    tensor([1., 3.], grad_fn=<DivBackward0>)
    """

    is_affine = False

    def __init__(
        self,
        ndim: int = 2,
        centre: ArrayLike | None = None,
        radius: float | None = None,
        *,
        batch: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        if ndim != 2:
            raise InputError(f'a projective transform is 2-D, not {ndim}-D: use "affine" for volumes')
        super().__init__(ndim, centre, radius, batch=batch, dtype=dtype)

    def matrix_of(self, weights: Tensor) -> Tensor:
        affine = super().matrix_of(weights)
        centre, radius = converted(self.centre, affine)[..., None, :], converted(self.radius, affine)
        tilt = weights[..., None, -2:].to(affine.dtype) / radius[..., None, None] ** 2
        row = torch.cat([tilt, -(tilt * centre).sum(-1, keepdim=True)], -1)
        column = torch.cat([centre, torch.ones_like(centre[..., :1])], -1).mT
        return affine + matrix_product(affine, column * row)

    def _assign(self, matrix: np.ndarray) -> None:
        centre, radius = self.centre.cpu().double().numpy(), self.radius.item()
        if not np.all(matrix[..., -1, :] @ np.append(centre, 1)):
            raise InputError(f"the homography sends its centre, {centre.tolist()}, to infinity")
        matrix = scaled_at(matrix, centre)
        tilt = matrix[..., -1, :-1]
        landing = matrix[..., :-1, :] @ np.append(centre, 1)
        linear = matrix[..., :-1, :-1] - landing[..., None] * tilt[..., None, :]
        weights = np.concatenate([landing - centre, self._fit(linear)[..., :-2] * radius, tilt * radius**2], -1)
        with torch.no_grad():
            self.weights.copy_(torch.from_numpy(weights))

    def _linear(self, parameters: Tensor) -> Tensor:
        identity = torch.eye(2, dtype=parameters.dtype, device=parameters.device)
        return identity + parameters[..., :-2].unflatten(-1, (2, 2))

    def _fit(self, linear: np.ndarray) -> np.ndarray:
        entries = (linear - np.eye(2)).reshape(*linear.shape[:-2], -1)
        return np.concatenate([entries, np.zeros_like(entries[..., :2])], -1)


def layer_for(
    matrix: np.ndarray, centre: ArrayLike | None = None, radius: float | None = None, *kinds: type[Parametric]
) -> Parametric:
    """([B,] D+1, D+1) matrices as the first of `kinds` that holds them, or else as an affine or projective layer."""
    if has_perspective(matrix) and matrix.shape[-1] == 3:
        return Projective.from_matrix(matrix, centre, radius)
    for kind in kinds:
        layer = kind.from_matrix(matrix, centre, radius)
        if np.allclose(layer.matrix.detach()[..., :-1, :-1], matrix[..., :-1, :-1], rtol=0, atol=1e-5):
            return layer
    return Affine.from_matrix(matrix, centre, radius)
