"""Estimators of linear maps that sample the moving image, instead of the fixed one or as well.

Pooling both directions cancels much of the bias that comes from interpolating only one image, and lets neither
image's outline be ignored.
"""

import numpy as np
import torch
from torch import Tensor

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
    """One histogram from the samples of two estimators."""

    def __init__(self, first: Estimator, second: Estimator) -> None:
        self.first, self.second = first, second
        self.fixed, self.moving, self.bins = first.fixed, first.moving, first.bins

    def __len__(self) -> int:
        return len(self.first) + len(self.second)

    def histograms(self, matrices: Tensor) -> Tensor:
        return self.first.histograms(matrices) + self.second.histograms(matrices)

    def linearise(self, matrices: np.ndarray) -> Linearisation:
        first, second = self.first.linearise(matrices), self.second.linearise(matrices)

        def pull_back(tables: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
            (gradient, curvature), (more_gradient, more_curvature) = (
                first.pull_back(tables),
                second.pull_back(tables),
            )
            if curvature is None or more_curvature is None:
                return gradient + more_gradient, None
            return gradient + more_gradient, curvature + more_curvature

        return Linearisation(first.histograms + second.histograms, pull_back)
