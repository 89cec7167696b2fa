"""A user's own measure, similarity, penalty and optimizer, each behind a check that names it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.registration.engine.terms import ImageSimilarity, Penalty
from torchmi.similarity.measures import LOSSES, Measure

OptimizerFactory = Callable[[list[nn.Parameter]], torch.optim.Optimizer]


@dataclass(frozen=True)
class Parts:
    """The parts of a registration that are no names. Each that is None is left to the settings."""

    measure: Measure | None = None
    similarity: ImageSimilarity | None = None
    penalty: Penalty | None = None
    optimizer: OptimizerFactory | None = None

    def __post_init__(self) -> None:
        for role, part in vars(self).items():
            if part is not None and not callable(part):
                expected = "a function" if role in ("similarity", "penalty") else "a name or a function"
                hint = ", such as lambda parameters: torch.optim.Adam(parameters)" if role == "optimizer" else ""
                raise InputError(f"{role} must be {expected}{hint}; not {describe(part)}")

    @classmethod
    def among(cls, measure: Any, similarity: Any, *, default: str, **others: Any) -> Parts:
        """The user's own among a call's arguments, whose `measure` is a function, a name, or its `default` name."""
        if similarity is not None and measure not in (default, None):
            raise InputError("measure and similarity each say what to minimise: choose one")
        return cls(None if isinstance(measure, str) else measure, similarity, **others)

    @property
    def need_a_layer(self) -> bool:
        """Whether any part takes a transform layer, rather than bare matrices."""
        return any(part is not None for part in (self.similarity, self.penalty, self.optimizer))

    def name_of(self, measure: str) -> str:
        """What the history calls the user's measure or similarity, or else the built-in one of this name."""
        own = self.similarity or self.measure
        return f"own {describe(own)}" if own is not None else "mi" if measure == "auto" else measure

    def loss(self, name: str) -> Measure:
        """The user's measure, or else the built-in one of this name."""
        if self.measure is None:
            return LOSSES["mi" if name == "auto" else name]
        return partial(self._measure, check=Check("measure", self.measure))

    def _measure(self, counts: Tensor, check: Check | None = None) -> Tensor:
        assert self.measure is not None
        # A user's formula need not know what to do with no overlap at all; the caller does.
        counts = counts + (counts.detach().sum((-2, -1), keepdim=True) == 0)
        return (check or Check("measure", self.measure))(self.measure(counts), [counts], counts.shape[:-2])

    def comparer(self) -> ImageSimilarity:
        """The user's similarity; infinite where the images do not overlap."""
        return partial(self.compare, check=Check("similarity", self.similarity))

    def compare(self, warped: Tensor, fixed: Tensor, mask: Tensor, check: Check | None = None) -> Tensor:
        assert self.similarity is not None
        if not mask.any():
            return warped.sum() * 0 + torch.inf
        return (check or Check("similarity", self.similarity))(self.similarity(warped, fixed, mask), [warped])

    def penaliser(self) -> Penalty:
        """The user's penalty."""
        penalty, check = self.penalty, Check("penalty", self.penalty)
        assert penalty is not None
        return lambda transform: check(penalty(transform), list(transform.parameters()))

    def make_optimizer(self, parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
        """The user's optimizer."""
        assert self.optimizer is not None
        made = self.optimizer(parameters)
        name = f"the optimizer {describe(self.optimizer)}"
        if not isinstance(made, torch.optim.Optimizer):
            raise InputError(f"{name} must return a torch.optim.Optimizer, not {describe(made)}")
        if not {id(each) for group in made.param_groups for each in group["params"]} & set(map(id, parameters)):
            raise InputError(f"{name} must optimise the parameters that it is given")
        return made

    def check_weights(self, weights: Sequence[Tensor]) -> None:
        """Name the cause of weights that are no longer finite."""
        if not all(each.isfinite().all() for each in weights):
            raise InputError(f"the optimizer {describe(self.optimizer)} made the weights NaN")


@contextmanager
def own_autograd() -> Iterator[None]:
    """Full precision and tensors that autograd accepts, whatever the caller has switched on or off."""
    accelerator = torch.accelerator.current_accelerator() if hasattr(torch, "accelerator") else None
    device = "cpu" if accelerator is None else accelerator.type
    with (
        torch.inference_mode(False),
        torch.autocast("cpu", enabled=False),
        torch.autocast(device, enabled=False),
        # Apple's GPUs take work from one thread only.
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield


@dataclass
class Check:
    """Passes on what a part returned, if it is a finite tensor of the right shape.

    The first value that should have a gradient is also differentiated, which costs a backward pass.
    """

    role: str
    part: Any
    has_gradient: bool = False

    def __call__(self, value: Any, inputs: Sequence[Tensor], shape: Sequence[int] = ()) -> Tensor:
        name = f"the {self.role} {describe(self.part)}"
        if not isinstance(value, Tensor):
            raise InputError(f"{name} returned {describe(value)}, which has no gradient: it must return a tensor")
        if value.shape != tuple(shape) and not value.numel() == 1 == torch.Size(shape).numel():
            raise InputError(f"{name} returned shape {tuple(value.shape)}, where {tuple(shape)} is needed")
        if not value.isfinite().all():
            raise InputError(f"{name} returned NaN or infinity")
        tracked = [each for each in inputs if each.requires_grad and torch.is_grad_enabled()]
        if tracked and not (self.has_gradient and value.requires_grad):
            options: dict[str, Any] = {"retain_graph": True, "allow_unused": True}
            found = torch.autograd.grad(value.sum(), tracked, **options) if value.requires_grad else ()
            gradients = [each for each in found if each is not None]
            if not gradients:
                raise InputError(f"{name} is not differentiable: no gradient leads from its result back to its input")
            if not all(each.isfinite().all() for each in gradients):
                raise InputError(f"{name} has a gradient that is NaN or infinite, as a logarithm or a root has at 0")
            self.has_gradient = True
        return value.reshape(tuple(shape))


def describe(part: Any) -> str:
    """The name of a function, or of an object's class."""
    return repr(part) if isinstance(part, str | float | int | None) else getattr(part, "__name__", type(part).__name__)
