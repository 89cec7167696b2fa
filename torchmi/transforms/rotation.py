"""Rotation vectors: an axis times an angle in radians, or one angle in 2-D. They have no gimbal lock."""

import numpy as np
import torch
from torch import Tensor


def rotation_matrix(vector: Tensor) -> Tensor:
    """(..., 1) angles to (..., 2, 2) matrices, or (..., 3) rotation vectors to (..., 3, 3)."""
    if vector.shape[-1] == 1:
        cos, sin = vector.cos(), vector.sin()
        return torch.cat([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    square = vector.square().sum(-1)[..., None, None]
    # Rodrigues' formula divides by the angle, so near zero its series takes over.
    small = square < 1e-4
    angle = torch.where(small, 1, square).sqrt()
    first = torch.where(small, 1 - square / 6 * (1 - square / 20), angle.sin() / angle)
    second = torch.where(small, 0.5 - square / 24 * (1 - square / 30), 2 * ((angle / 2).sin() / angle).square())
    identity = torch.eye(3, dtype=vector.dtype, device=vector.device)
    return (1 - second * square) * identity + first * cross + second * vector[..., :, None] * vector[..., None, :]


def rotation_vector(matrix: np.ndarray) -> np.ndarray:
    """The rotation vector of the rotation nearest to each (..., D, D) matrix."""
    if matrix.shape[-1] == 2:
        return np.arctan2(matrix[..., 1, 0] - matrix[..., 0, 1], matrix[..., 0, 0] + matrix[..., 1, 1])[..., None]
    # The nearest rotation's quaternion is the leading eigenvector of Davenport's matrix.
    trace = np.trace(matrix, axis1=-2, axis2=-1)
    skew = (matrix - matrix.swapaxes(-1, -2))[..., [2, 0, 1], [1, 2, 0]]
    davenport = np.empty((*trace.shape, 4, 4))
    davenport[..., :3, :3] = matrix + matrix.swapaxes(-1, -2) - trace[..., None, None] * np.eye(3)
    davenport[..., 3, :3] = davenport[..., :3, 3] = skew
    davenport[..., 3, 3] = trace
    quaternion = np.linalg.eigh(davenport)[1][..., -1]
    axis, cosine = quaternion[..., :3] * np.copysign(1, quaternion[..., 3:]), np.abs(quaternion[..., 3:])
    half_angle = np.arctan2(np.linalg.norm(axis, axis=-1, keepdims=True), cosine)
    return 2 * axis / np.sinc(half_angle / np.pi)
