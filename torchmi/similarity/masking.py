"""Calling a similarity that may know nothing of masks."""

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


def compare(similarity: Callable[..., Tensor], warped: Tensor, fixed: Tensor, mask: Tensor) -> Tensor:
    """`similarity(warped, fixed, mask)`. One of two arguments, such as MONAI's, sees zeros outside the mask."""
    if takes(similarity, None, None, None):
        return similarity(warped, fixed, mask)
    return similarity(warped.where(mask, 0), fixed.where(mask, 0))


def takes(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a function or module can be called with so many arguments, as far as its signature tells."""
    try:
        signature_of(function).bind(*arguments)
    except TypeError:
        return False
    return True


def signature_of(function: Callable[..., Any]) -> inspect.Signature:
    """That of a function or of a module's `forward`, compiled or not; any arguments, if it has none."""
    function = getattr(function, "_orig_mod", function)
    try:
        return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:
        return inspect.signature(lambda *_: None)
