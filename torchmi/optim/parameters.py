"""A list of tensors as one float64 vector, which is where autograd meets the optimizers."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor


def flat(tensors: Sequence[Tensor]) -> np.ndarray:
    """All their entries in a row."""
    return np.concatenate([tensor.detach().cpu().double().numpy().ravel() for tensor in tensors])


@torch.no_grad()
def assign(tensors: Sequence[Tensor], values: np.ndarray) -> None:
    """The inverse of `flat`."""
    parts = torch.from_numpy(values).split([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.copy_(part.view(tensor.shape).to(tensor.dtype))


def gradient_of(loss: Tensor, tensors: Sequence[Tensor]) -> np.ndarray:
    """The flat gradient of a scalar; zero where it does not depend on a tensor."""
    if not loss.requires_grad:
        return np.zeros_like(flat(tensors))
    return flat(torch.autograd.grad(loss, tensors, retain_graph=True, materialize_grads=True))


@torch.enable_grad()
def jacobian_of(values: Tensor, tensors: Sequence[Tensor]) -> np.ndarray:
    """The (M, P) derivatives of (M,) values, by a backward pass for each row or each column, whichever are fewer."""
    if len(values) > sum(tensor.numel() for tensor in tensors):
        # A gradient is linear in the weights of the values, so its derivatives there are the columns.
        weights = torch.arange(len(values)).cos().to(values).requires_grad_()
        with suppress(RuntimeError):
            found = torch.autograd.grad(values, tensors, weights, create_graph=True, materialize_grads=True)
            gradient = torch.cat([each.flatten().to(values) for each in found])
            columns, weighed = _rows(gradient, [weights]), flat([weights])
            # A function that can be differentiated only once may leave out its part without a word.
            if (np.abs(columns @ weighed - flat([gradient])) <= 1e-4 * np.abs(columns) @ np.abs(weighed)).all():
                return columns.T
    return _rows(values, tensors)


def _rows(values: Tensor, tensors: Sequence[Tensor]) -> np.ndarray:
    rows, pick = [], torch.zeros_like(values)
    for index in range(len(values)):
        pick[index] = 1
        rows.append(flat(torch.autograd.grad(values, tensors, pick, retain_graph=True, materialize_grads=True)))
        pick[index] = 0
    return np.stack(rows)


@torch.enable_grad()
def positive_hessian(loss: Tensor, tensors: Sequence[Tensor], basis: np.ndarray | None = None) -> np.ndarray:
    """The Hessian of a scalar without its negative eigenvalues, along the columns of `basis`.

    It is zero if autograd cannot give it, and the optimizer then learns it from the gradients.
    """
    basis = np.eye(sum(tensor.numel() for tensor in tensors)) if basis is None else basis
    try:
        gradients = torch.autograd.grad(loss, tensors, create_graph=True, materialize_grads=True)
        hessian = np.stack([gradient_of(entry, tensors) for part in gradients for entry in part.flatten()])
    except RuntimeError:
        return np.zeros_like(basis)
    bends, directions = np.linalg.eigh(basis.T @ np.nan_to_num(hessian, posinf=0, neginf=0) @ basis)
    return directions * bends.clip(0) @ directions.T
