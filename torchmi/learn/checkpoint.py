"""What a checkpoint says about its network. Reading it needs no Lightning."""

from __future__ import annotations

import numbers
import os
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmi.errors import InputError
from torchmi.io.files import PathLike, first_line, reading
from torchmi.learn.networks import AffineNetwork, VelocityNetwork
from torchmi.registration.network.preparation import Preparation, preparation_of

FORMAT = 1
_NETWORKS = {kind.__name__: kind for kind in (AffineNetwork, VelocityNetwork)}
_PREFIX = "network."


def describe(network: nn.Module) -> dict[str, Any]:
    """The "torchmi" entry of a checkpoint."""
    built_in = type(network) in _NETWORKS.values()
    return {
        "format": FORMAT,
        "network": type(network).__name__,
        "arguments": network.arguments if built_in else None,
        "preparation": asdict(preparation_of(network)),
    }


def plain(value: Any) -> Any:
    """Nested settings as Python's own numbers and text, which are all that `weights_only` loads beside tensors."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, numbers.Real) and type(value) not in (bool, int, float):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value) is dict:
        return {name: plain(each) for name, each in value.items()}
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def stored_preparation(description: dict[str, Any]) -> Preparation:
    """That of a "torchmi" entry. Unless it says otherwise, a user's network was trained on (fixed, moving)."""
    return Preparation(**{"by_name": description["arguments"] is not None} | description["preparation"])


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """A checkpoint of a known format, on the CPU."""
    with reading(path) as file:
        if tuple(map(int, torch.__version__.split(".")[:2])) < (2, 6):
            warnings.warn(
                f"torch {torch.__version__} can run code that is hidden in a checkpoint (CVE-2025-32434); "
                "load only files that you trust, or upgrade to torch 2.6 or later",
                stacklevel=3,
            )
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except OSError:
            raise
        except Exception as error:
            # Not torch's own words, which advise loading the file unsafely.
            raise InputError("not a checkpoint, or one that holds more than tensors and plain values") from error
        if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("torchmi"), dict):
            raise InputError("not a checkpoint of torchmi's training")
        if (found := checkpoint["torchmi"].get("format")) != FORMAT:
            raise InputError(f"the checkpoint has format {found}, and this torchmi reads {FORMAT}; upgrade it")
        return checkpoint


def load_network(path: PathLike, network: nn.Module | None = None) -> nn.Module:
    """The trained network in a checkpoint, on the CPU and in evaluation mode, for `register(model=...)`.

    Args:
        path: a checkpoint from `torchmi fit`, or from training a `RegistrationModule`.
        network: for a class of your own, an instance to load the weights into.
    """
    checkpoint = read_checkpoint(path)
    with reading(path):
        description = checkpoint["torchmi"]
        weights = {
            name.removeprefix(_PREFIX): value
            for name, value in checkpoint["state_dict"].items()
            if name.startswith(_PREFIX)
        }
        if network is None:
            if description["network"] not in _NETWORKS or description["arguments"] is None:
                raise InputError(
                    f"its network, {description['network']!r}, is not one of torchmi's; "
                    "in Python, pass an instance: load_network(path, network)"
                )
            with torch.random.fork_rng(devices=[]):
                network = _NETWORKS[description["network"]](**description["arguments"])
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            raise InputError(f"the weights do not fit: {first_line(error)}") from error
        network.preparation = stored_preparation(description)  # type: ignore[assignment]
        return network.eval()
