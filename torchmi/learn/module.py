"""The LightningModule that trains a registration network."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import PIL.Image
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import move_data_to_device, rank_zero_warn
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.io.files import writing
from torchmi.learn.checkpoint import describe, plain, stored_preparation
from torchmi.learn.data import PairDataModule
from torchmi.learn.networks import AffineNetwork, VelocityNetwork
from torchmi.learn.optimizer import ConvolutionMuon
from torchmi.learn.resume import reconcile
from torchmi.learn.supervision import by_name, dice_loss, landmark_loss
from torchmi.learn.validation import SCORES, overlay, score
from torchmi.registration.network.calling import call_network
from torchmi.registration.network.preparation import Preparation, preparation_of
from torchmi.similarity.loss import MutualInformationLoss
from torchmi.similarity.masking import compare
from torchmi.transforms.base import Transform
from torchmi.transforms.deformable import Deformable, dense_displacement
from torchmi.transforms.lattice import index_grid
from torchmi.transforms.linear import Linear
from torchmi.transforms.regularisers import bending_penalty, diffusion_penalty, folded_share
from torchmi.transforms.warp import warp

_WARM_UP_STEPS = 20


class RegistrationModule(LightningModule):
    """Minimises similarity(warped moving, fixed) plus penalties on the deformation, and any supervised losses.

    It takes the batches of `PairDataModule`; masks, labels and landmarks are optional. It logs the loss and its terms
    under "train/" and "val/", and under "val/" also `torchmi.metrics`, the folded share and an overlay picture.

    Args:
        network: called on (B, C, *spatial) fixed and moving images. It returns a batch of transforms whose
            world is the voxel indices, a (B, D, *spatial) displacement in voxels, or (B, D+1, D+1) matrices;
            alone or in a tuple.
        similarity: "mi", "mse", or a module that is called as `similarity(warped, fixed, mask)`, or without the mask.
        diffusion: the weight of `diffusion_penalty`. Linear transforms are not penalised.
        bending: the weight of `bending_penalty`, in mm².
        learning_rate: the peak. The rate warms up, stays, and falls to zero over the second half of training.
        optimizer: "muon" (with Adam for biases and thin layers) or "adam".
        dice: the weight of 1 minus the soft Dice of the labels.
        landmarks: the weight of the landmarks' mean distance, in 1/mm.
        losses: modules or functions `loss(batch, transform)`, whose scalars are added. The batch also holds "warped".
    """

    def __init__(
        self,
        network: nn.Module,
        similarity: Literal["mi", "mse"] | nn.Module = "mi",
        diffusion: float = 0.25,
        bending: float = 0.0,
        learning_rate: float = 4e-3,
        optimizer: Literal["muon", "adam"] = "muon",
        dice: float = 0.0,
        landmarks: float = 0.0,
        losses: Sequence[nn.Module | Callable] = (),  # With a return type, configs could not name a function.
    ) -> None:
        super().__init__()
        if not isinstance(similarity, nn.Module) and similarity not in ("mi", "mse"):
            raise InputError(f"similarity must be mi, mse or a module; not {similarity!r}")
        if optimizer not in ("muon", "adam"):
            raise InputError(f"optimizer must be one of muon, adam; not {optimizer!r}")
        weights = {"diffusion": diffusion, "bending": bending, "dice": dice, "landmarks": landmarks}
        for name, value in (weights | {"learning_rate": learning_rate}).items():
            if not 0 <= value < math.inf:
                raise InputError(f"{name} must be 0 or more, not {value}")
        if isinstance(similarity, str):
            similarity = MutualInformationLoss(24, intensity_range=(0, 1)) if similarity == "mi" else _MeanSquares()
        self.network, self.similarity, self.optimizer_name = network, similarity, optimizer
        self.diffusion, self.bending, self.dice, self.landmarks = map(float, weights.values())
        self.learning_rate, self.losses = float(learning_rate), by_name(losses)
        self._multiple = 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles hold no supervision.
        state["_modules"].setdefault("losses", nn.ModuleDict())
        super().__setstate__({"dice": 0.0, "landmarks": 0.0, "_multiple": 1} | state)

    @property
    def preparation(self) -> Preparation:
        """The voxels that the network sees."""
        return preparation_of(self.network)

    @property
    def supervised(self) -> bool:
        """Whether training batches should hold labels and landmarks."""
        return bool(self.dice or self.landmarks or self.losses)

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) in ("16-true", "bf16-true"):
            mixed = str(precision).replace("true", "mixed")
            raise InputError(f"precision {precision} is too coarse for positions in an image; use {mixed}")
        data = getattr(self.trainer, "datamodule", None)
        preparation = getattr(data, "preparation", None)
        if not isinstance(preparation, Preparation):
            return
        for weight, kind in (("dice", "labels"), ("landmarks", "landmarks")):
            if stage == "fit" and getattr(self, weight) and isinstance(data, PairDataModule) and not data.has(kind):
                raise InputError(f"model.{weight} needs {kind}, and no training pair has them for both scans")
        network, any_size = self.network, False
        if isinstance(network, AffineNetwork | VelocityNetwork):
            any_size, channels = True, network.image_channels
            if preparation.shape and len(preparation.shape) != network.ndim:
                raise InputError(f"the scans are {len(preparation.shape)}-D, but the network's ndim is {network.ndim}")
            if preparation.channels != channels:
                raise InputError(
                    f"the scans have {preparation.channels} channels, but the network's channels is {channels}"
                )
        if stage == "fit" or getattr(network, "preparation", None) is None:
            network.preparation = replace(preparation, grow=any_size, by_name=self.preparation.by_name)  # type: ignore[assignment]

    def forward(self, fixed: Tensor, moving: Tensor) -> Transform:
        """The batch of transforms, in voxel indices, for (B, C, *spatial) images."""
        transform, self._multiple = call_network(self.network, fixed, moving, self._multiple)
        return transform

    def training_step(self, batch: dict[str, Tensor], index: int) -> Tensor:
        terms = self._terms(batch)[0]
        if not terms["loss"].isfinite():
            raise InputError(f"the loss is {terms['loss'].item()} at step {self.global_step}; lower learning_rate")
        for name, value in terms.items():
            self.log(f"train/{name}", value, prog_bar=name == "loss", batch_size=len(batch["fixed"]))
        return terms["loss"]

    def on_validation_epoch_start(self) -> None:
        self._scores = torch.zeros(2, len(SCORES))  # Sums and counts.
        # A distributed sampler repeats pairs at the end, so that each process has as many. Those do not count.
        loaders = self.trainer.val_dataloaders
        sampler = getattr(loaders[0] if isinstance(loaders, list) else loaders, "sampler", None)
        self._pairs_left = sys.maxsize
        if isinstance(sampler, DistributedSampler):
            self._pairs_left = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]

    def validation_step(self, batch: dict[str, Tensor], index: int) -> None:
        count = min(len(batch["fixed"]), self._pairs_left)
        self._pairs_left -= count
        # A process with only a repeat still logs it, with no weight, because all must log the same names.
        batch = {
            name: value[: max(count, 1)] if isinstance(value, Tensor | list) else value for name, value in batch.items()
        }
        terms, transform, warped = self._terms(batch)
        field = dense_displacement(transform, _voxels(warped))
        terms["folded"] = folded_share(field)
        self.log_dict({f"val/{name}": value for name, value in terms.items()}, batch_size=count, sync_dist=True)
        if count:
            scores = score(batch, transform, field, self.preparation.spacing or 1.0)
            self._scores += torch.stack([scores.nansum(1), (~scores.isnan()).sum(1)])
        if index == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            self._show(overlay(batch["fixed"][0, 0], batch["moving"][0, 0], warped[0, 0]))

    def on_validation_epoch_end(self) -> None:
        # Summed by hand, because some processes may have met no labelled pair.
        sums, counts = self.trainer.strategy.reduce(self._scores.to(self.device), reduce_op="sum")
        for name, total, count in zip(SCORES, sums, counts, strict=True):
            if count:
                self.log(f"val/{name}", total / count, prog_bar=name == "dice", sync_dist=True)

    def configure_optimizers(self) -> Any:
        kind = ConvolutionMuon if self.optimizer_name == "muon" else torch.optim.Adam
        optimizer = kind(self.parameters(), self.learning_rate)

        def share(step: int) -> float:
            remaining = 2 * (1 - step / self._last_step(step)) if step else 1
            return max(0, min((step + 1) / _WARM_UP_STEPS, 1, remaining))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchmi"] = self._description()
        # The trainer's and its callbacks' settings may be NumPy's numbers too.
        checkpoint.update(plain(checkpoint))
        if self.device.type != "cpu":
            # Plain tensors open on any machine, whatever a device's own tensors need.
            checkpoint.update(move_data_to_device(checkpoint, "cpu"))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fitting = self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING
        if not fitting or getattr(self.network, "preparation", None) is None:
            self.network.preparation = stored_preparation(checkpoint["torchmi"])  # type: ignore[assignment]
        if fitting:
            for change in reconcile(checkpoint, self._description(), self.state_dict()):
                rank_zero_warn(f"resuming with a change: {change}")
            getattr(checkpoint["state_dict"], "_metadata", {}).get("", {}).pop("preparation", None)
        elif isinstance(data := getattr(self._trainer, "datamodule", None), PairDataModule):
            data.setup("validate")  # It was set up before the checkpoint was read.

    # From forked and spawned processes only the state dict comes back, so the preparation travels in its metadata.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata") and getattr(self.network, "preparation", None):
            destination._metadata[prefix[:-1]]["preparation"] = plain(asdict(self.preparation))

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: dict[str, Any], *others: Any) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *others)
        if "preparation" in metadata:
            self.network.preparation = Preparation(**metadata["preparation"])  # type: ignore[assignment]

    def _description(self) -> dict[str, Any]:
        model = {
            "similarity": " ".join(repr(self.similarity).split()),
            **{name: getattr(self, name) for name in ("diffusion", "bending", "dice", "landmarks", "learning_rate")},
            "losses": list(self.losses),
            "optimizer": self.optimizer_name,
        }
        source = getattr(self._trainer, "datamodule", None)
        data = source.settings if isinstance(source, PairDataModule) else {}
        settings = {f"model.{k}": v for k, v in model.items()} | {f"data.{k}": v for k, v in data.items()}
        return plain(describe(self.network) | {"settings": settings})

    def _last_step(self, step: int) -> float:
        """The step at which training ends. It is counted from here, since a resumed run's epochs may be shorter."""
        trainer, last = self.trainer, math.inf
        if (trainer.max_epochs or -1) > 0 and trainer.num_training_batches < math.inf:
            batches = trainer.num_training_batches, trainer.fit_loop.epoch_loop.batch_progress.current.ready
            per_epoch, done = (math.ceil(count / trainer.accumulate_grad_batches) for count in batches)
            last = step + max(0, ((trainer.max_epochs or 0) - trainer.current_epoch) * per_epoch - done)
        return min(last, trainer.max_steps) if trainer.max_steps > 0 else last

    def _terms(self, batch: dict[str, Tensor]) -> tuple[dict[str, Tensor], Transform, Tensor]:
        """The loss and its parts, the prediction, and the warped images."""
        fixed, moving = batch["fixed"], batch["moving"]
        transform, grid = self(fixed, moving), _voxels(fixed)
        field = transform if isinstance(transform, Linear) else dense_displacement(transform, grid)
        warped = warp(moving, field, 1, padding="border")
        with torch.no_grad():
            # Only samples that owe nothing to a masked voxel count.
            mask = warp(batch.get("moving_mask", torch.ones_like(moving[:, :1], dtype=torch.bool)), field, 1) > 0.99
            mask = mask & batch["fixed_mask"].bool() if "fixed_mask" in batch else mask
        loss = compare(self.similarity, warped, fixed, mask)
        terms = {"similarity": loss}
        if not isinstance(transform, Linear):
            smooth = transform if isinstance(transform, Deformable) else field
            if self.diffusion:
                terms["diffusion"] = diffusion_penalty(smooth)
                loss = loss + self.diffusion * terms["diffusion"]
            if self.bending:
                terms["bending"] = bending_penalty(smooth) / (self.preparation.spacing or 1.0) ** 2
                loss = loss + self.bending * terms["bending"]
        if self.dice:
            terms["dice_loss"] = dice_loss(batch, field, mask)
            loss = loss + self.dice * terms["dice_loss"]
        if self.landmarks:
            terms["landmark_loss"] = landmark_loss(batch, transform, self.preparation.spacing or 1.0)
            loss = loss + self.landmarks * terms["landmark_loss"]
        for name, own in self.losses.items():
            term = own(batch | {"warped": warped}, transform)
            if not isinstance(term, Tensor) or term.ndim:
                raise InputError(f"the loss {name} must return a scalar tensor, not {getattr(term, 'shape', term)}")
            terms[f"losses/{name}"], loss = term, loss + term
        return {"loss": loss, **terms}, transform, warped

    def _show(self, picture: Tensor) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image("val/overlay", picture, self.global_step, dataformats="HWC")
        # Not `trainer.log_dir`, which waits for all the processes.
        if self.logger and self.logger.log_dir and "://" not in self.logger.log_dir:
            with writing(Path(self.logger.log_dir) / "overlays" / f"step-{self.global_step:06}.png") as file:
                PIL.Image.fromarray(picture.numpy()).save(file)


class _MeanSquares(nn.Module):
    def forward(self, warped: Tensor, fixed: Tensor, mask: Tensor) -> Tensor:
        squares = ((warped - fixed).square().mean(1, keepdim=True) * mask).flatten(1).sum(1)
        return (squares / mask.flatten(1).sum(1).clamp(min=1)).mean()


def _voxels(images: Tensor) -> Grid:
    return index_grid(images.shape[2:])
