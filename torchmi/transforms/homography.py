"""Matrices in NumPy whose last row need not be 0 ... 0 1."""

from typing import Any

import numpy as np


def divisor(depths: Any) -> Any:
    """An array or tensor of last coordinates, with a point right on the horizon sent far away instead of nowhere."""
    return depths + (depths == 0) * 1e-6


def has_perspective(matrices: np.ndarray) -> bool:
    """Whether any of (..., D+1, D+1) matrices is not affine."""
    return bool((np.abs(matrices[..., -1, :-1]) > 1e-14).any())


def project(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where each of (..., D+1, D+1) matrices sends (N, D) points, as (..., N, D).

    >>> project(np.array([[1, 0, 0], [0, 1, 0], [0.5, 0, 1]]), np.array([[2.0, 6.0]]))
    array([[1., 3.]])
    """
    moved = np.einsum("...ij,nj->...ni", matrices[..., :-1], points) + matrices[..., None, :, -1]
    return moved[..., :-1] / divisor(moved[..., -1:])


def tangent(matrices: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The affine matrices that agree with (..., D+1, D+1) matrices around a (D,) point."""
    if not has_perspective(matrices):
        return matrices
    matrices = scaled_at(matrices, point)
    landing = project(matrices, point[None])[..., 0, :]
    found = np.zeros_like(matrices)
    found[..., :-1, :-1] = matrices[..., :-1, :-1] - landing[..., None] * matrices[..., -1:, :-1]
    found[..., :-1, -1], found[..., -1, -1] = landing - found[..., :-1, :-1] @ point, 1
    return found


def scaled_at(matrices: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The same maps, scaled so that they divide by 1 at a (D,) point."""
    return matrices / (matrices[..., -1, :] @ np.append(point, 1))[..., None, None]


def homography_through(source: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """The 3×3 matrix through pairs of (N, 2) points, by linear least squares; None if they leave it free."""
    middles, sizes = [each.mean(0) for each in (source, target)], [each.std(0).mean() for each in (source, target)]
    if not min(sizes) > 0:
        return None
    first, second = (
        (each - middle) / size for each, middle, size in zip((source, target), middles, sizes, strict=True)
    )
    ones = np.insert(first, 2, 1, axis=1)
    rows = [np.hstack([ones * (axis == 0), ones * (axis == 1), -first * second[:, [axis]]]) for axis in (0, 1)]
    entries, _, rank, _ = np.linalg.lstsq(np.vstack(rows), second.T.ravel(), rcond=1e-6)
    if rank < 8:
        return None
    before, after = (
        np.array([[size, 0, x], [0, size, y], [0, 0, 1]]) for (x, y), size in zip(middles, sizes, strict=True)
    )
    return after @ np.append(entries, 1).reshape(3, 3) @ np.linalg.inv(before)
