"""Transform layers as the NumPy matrices that files hold."""

import numpy as np
import torch

from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.linear import Linear


def steps_of(transform: Transform) -> list[Transform]:
    """The transforms inside nested chains, in the order in which they act on a fixed point."""
    if isinstance(transform, Chain):
        return [inner for step in transform.steps for inner in steps_of(step)]
    return [transform]


def is_linear(transform: Transform) -> bool:
    """Whether one matrix says all that the transform does."""
    return all(isinstance(step, Linear) for step in steps_of(transform))


def linear_part(transform: Transform) -> np.ndarray:
    """The float64 product of the linear steps."""
    matrix = np.eye(transform.ndim + 1)
    with torch.no_grad():
        for step in steps_of(transform):
            if isinstance(step, Linear):
                matrix = step.matrix.cpu().double().numpy() @ matrix
    return matrix
