"""Weighted mean products of a field's derivatives, of which the smoothness penalties are sums."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

# A derivative is named by its order along each axis. A term has two, and a number or (B or 1, D) factors.
Orders = tuple[int, ...]
Terms = list[tuple[Orders, Orders, Any]]


def is_sheared(terms: Terms) -> bool:
    """Whether some term multiplies two different derivatives."""
    return any(first != second for first, second, _ in terms)


def sum_of_differences(field: Tensor, terms: Terms) -> Tensor:
    """The terms' sum over a ([B,] D, *spatial) field, by differences of neighbours, which see a checkerboard."""
    sheared = is_sheared(terms)
    is_traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    if sheared or is_traced or forward_ad._current_level >= 0:
        return sum_of_terms(field, terms, lambda orders: _difference(field, orders, sheared))
    return _Squares.apply(field, terms)


def sum_of_terms(field: Tensor, terms: Terms, derivative: Callable[[Orders], Tensor]) -> Tensor:
    """The terms' sum, with derivatives of one's own."""
    derivatives = {orders: derivative(orders) for orders in dict.fromkeys(x for term in terms for x in term[:2])}
    means = [_mean(derivatives[first] * derivatives[second], factor, len(first)) for first, second, factor in terms]
    return torch.stack(means).sum() if means else field[..., :0].sum()


class _Squares(torch.autograd.Function):
    """Terms that are squares. Autograd would keep each difference, and pad two copies of its gradient."""

    @staticmethod
    def forward(ctx: Any, field: Tensor, terms: Terms) -> Tensor:
        ctx.save_for_backward(field)
        ctx.terms, total = terms, field.new_zeros(())
        for orders, _, factor in terms:
            total += _mean(_difference(field, orders).square_(), factor, len(orders))
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (field,) = ctx.saved_tensors
        # Batched gradients, as of `jacobian(vectorize=True)`, cannot be added in place: so it is applied last.
        total = torch.zeros_like(field)
        for orders, _, factor in ctx.terms:
            if count := (slopes := _difference(field, orders)).numel():
                scale = factor[(..., *[None] * len(orders))] if isinstance(factor, Tensor) else factor
                slopes *= scale * (2 / count)
                *inner, last = [axis for axis, order in enumerate(orders, -len(orders)) for _ in range(order)]
                for axis in inner:
                    shape = list(slopes.shape)
                    shape[axis] += 1
                    slopes = _spread(slopes, axis, slopes.new_zeros(shape))
                _spread(slopes, last, total)
        return total * gradient, None


def _spread(slopes: Tensor, axis: int, target: Tensor) -> Tensor:
    """Add the adjoint of a difference to `target`."""
    target.narrow(axis, 1, slopes.shape[axis]).add_(slopes)
    target.narrow(axis, 0, slopes.shape[axis]).sub_(slopes)
    return target


def _mean(products: Tensor, factor: Any, ndim: int) -> Tensor:
    """Zero if an axis is too short for the derivative."""
    return (factor * products.flatten(-ndim).sum(-1)).sum() / max(products.numel(), 1)


def _difference(values: Tensor, orders: Orders, sheared: bool = False) -> Tensor:
    for axis, order in enumerate(orders, start=-len(orders)):
        common = max(values.shape[axis] - sum(orders), 1)
        if order:
            values = values.diff(order, axis)
        if sheared:
            values = values.narrow(axis, 0, min(common, values.shape[axis]))
    return values
