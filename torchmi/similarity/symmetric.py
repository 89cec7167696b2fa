"""Estimators of linear maps that sample the moving image, instead of the fixed one or as well.

Pooling both directions cancels much of the bias that comes from interpolating only one image, and lets neither
image's outline be ignored.
"""

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.runtime import map_threads
from torchmi.similarity.estimator import Estimator, Linearisation


class Reversed(Estimator):
    """An estimator that was built with the two images swapped, presented in their proper roles."""

    def __init__(self, swapped: Estimator) -> None:
        self.swapped, self.bins = swapped, swapped.bins
        self.fixed, self.moving = swapped.moving, swapped.fixed

    def __len__(self) -> int:
        return len(self.swapped)

    def histograms(self, matrices: Tensor) -> Tensor:
        return self.swapped.histograms(torch.from_numpy(np.linalg.inv(matrices.numpy()))).mT

    def linearise(self, matrices: np.ndarray) -> Linearisation:
        inverses = np.linalg.inv(matrices)
        inner = self.swapped.linearise(inverses)

        def pull_back(tables: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
            gradient, curvature = inner.pull_back(tables.mT)
            shape, size = gradient.shape, gradient[0].size
            # d(inverse) = -inverse @ d(matrix) @ inverse
            jacobian = -np.einsum("nai,njb->nijab", inverses[:, :-1, :-1], inverses).reshape(-1, size, size)
            if curvature is not None:
                curvature = (jacobian @ curvature.reshape(-1, size, size) @ jacobian.mT).reshape(curvature.shape)
            return (jacobian @ gradient.reshape(-1, size, 1)).reshape(shape), curvature

        return Linearisation(inner.histograms.mT, pull_back)


class Pooled(Estimator):
    """One histogram from the samples of two estimators, which work side by side."""

    def __init__(self, first: Estimator, second: Estimator) -> None:
        self.parts = first, second
        self.fixed, self.moving, self.bins = first.fixed, first.moving, first.bins

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def histograms(self, matrices: Tensor) -> Tensor:
        first, second = map_threads(lambda side: self.parts[side].histograms(matrices), 2)
        return first + second

    def linearise(self, matrices: np.ndarray) -> Linearisation:
        parts = map_threads(lambda side: self.parts[side].linearise(matrices), 2)

        def pull_back(tables: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
            (gradient, curvature), (more_gradient, more_curvature) = map_threads(
                lambda side: parts[side].pull_back(tables), 2
            )
            if curvature is None or more_curvature is None:
                return gradient + more_gradient, None
            return gradient + more_gradient, curvature + more_curvature

        return Linearisation(parts[0].histograms + parts[1].histograms, pull_back)
