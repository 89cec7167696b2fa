"""What becomes of a setting that changes between a checkpoint and the run that resumes it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchmi.errors import InputError


def reconcile(checkpoint: dict[str, Any], wanted: dict[str, Any], weights: Mapping[str, Tensor]) -> list[str]:
    """Refuse the changes that the checkpoint's state cannot follow, make it follow the others, and name those.

    Args:
        checkpoint: as Lightning is about to restore it. Its learning rate is changed in place.
        wanted: the "torchmi" entry that the resuming run would save.
        weights: that run's state dict.
    """
    saved = checkpoint["torchmi"]
    if _architecture(saved) != _architecture(wanted):
        raise InputError(
            f"model.network: the checkpoint holds {saved['network']} {saved['arguments']}, "
            f"but the config asks for {wanted['network']} {wanted['arguments']}"
        )
    shapes = [{(name, value.shape) for name, value in state.items()} for state in (checkpoint["state_dict"], weights)]
    if odd := sorted(name for name, _ in shapes[0] ^ shapes[1]):
        raise InputError(f"model.{odd[0].split('.')[0]}: its weights are not those of the checkpoint, such as {odd[0]}")
    if not checkpoint.get("optimizer_states"):
        raise InputError("the checkpoint holds weights only, and resuming needs the optimizer's state too")
    groups, schedule = checkpoint["optimizer_states"][0]["param_groups"], checkpoint["lr_schedulers"][0]
    # These two are read from the state itself, which a checkpoint without "settings" has too.
    before = _settings(saved) | {
        "model.optimizer": "adam" if "betas" in groups[0] else "muon",
        "model.learning_rate": schedule["base_lrs"][0],
    }
    after = _settings(wanted)
    changes = {
        name: f"{name} was {before[name]} and is {value}"
        for name, value in after.items()
        if name in before and before[name] != value
    }
    binding = ["model.optimizer", "data.spacing", "data.align"] + ["data.shape"] * (not wanted["preparation"]["grow"])
    if refused := [changes[name] for name in binding if name in changes]:
        raise InputError(f"cannot resume: {'; '.join(refused)}. Change it back, or train anew without the checkpoint")
    if "model.learning_rate" in changes:
        rate = after["model.learning_rate"]
        for group in groups:
            group["lr"], group["initial_lr"] = rate * group["lr"] / (group["initial_lr"] or 1), rate
        schedule["base_lrs"] = [rate] * len(groups)
    return list(changes.values())


def _architecture(description: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The network's class and arguments, but for `passes`, which training does not use."""
    return description["network"], {"channels": 1} | (description["arguments"] or {}) | {"passes": None}


def _settings(description: dict[str, Any]) -> dict[str, Any]:
    voxels = {f"data.{name}": description["preparation"][name] for name in ("spacing", "shape", "align")}
    passes = {"model.network.passes": (description["arguments"] or {}).get("passes", 1)}
    unsupervised = {"model.dice": 0.0, "model.landmarks": 0.0, "model.losses": []}
    return unsupervised | description.get("settings", {}) | voxels | passes
