"""The LightningCLI behind `torchmi fit`. Importing it needs the `train` extra."""

from __future__ import annotations

import _thread
import logging
import re
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchmi.cli.presets import presets
from torchmi.errors import InputError
from torchmi.io.files import first_line
from torchmi.learn.checkpoint import read_checkpoint
from torchmi.learn.data import PairDataModule
from torchmi.learn.module import RegistrationModule

FORMAT = 1
_DESCRIPTION = f"Train a registration network. --config takes a file or a preset: {', '.join(presets(training=True))}."
# Lightning's advice that does not apply here.
_NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    r".*isinstance\(treespec, LeafSpec\)",
)
# What the parser says around the cause when a value may have several types.
_UNION_TALK = re.compile(
    r"(?m)^\s*(Does not validate against|Subtypes:|Errors:|Given value|- Expected a <class 'NoneType'>).*\n?"
)


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # Nested parsers catch this type to try the other members of a union.
        raise ArgumentError(None, message) from ex


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format", type=_known_format, default=FORMAT, help="The config's version.")
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")


def train(argv: list[str]) -> str | None:
    """Train, and in the first process return the path of the checkpoint, if one was written."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advertisement)
    with warnings.catch_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        command = parse(argv)
        trainer, resume = command.trainer, command.config.ckpt_path
        if resume:
            read_checkpoint(resume)  # Names an unusable file before the scans are read.
        with _orderly_interrupt():
            trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=resume, weights_only=True)
    saver = trainer.checkpoint_callback
    if isinstance(saver, ModelCheckpoint) and trainer.is_global_zero:
        return saver.best_model_path or saver.last_model_path
    return None


def parse(argv: list[str]) -> _Command:
    """The model, data and trainer that the arguments describe."""
    try:
        return _Command(
            RegistrationModule,
            PairDataModule,
            subclass_mode_data=True,
            args=argv,
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            # This would store class names in checkpoints, which Lightning then imports on loading them.
            load_from_checkpoint_support=False,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={"max_epochs": 10, "default_root_dir": "runs", "gradient_clip_val": 1.0},
            parser_class=_Parser,
            parser_kwargs={"prog": "torchmi fit", "description": _DESCRIPTION},
        )
    except (ArgumentError, MisconfigurationException, ValueError) as error:
        said = _UNION_TALK.sub("", str(error)).replace("Unexpected config:", "the config holds no keys")
        raise InputError(first_line(ValueError(said))) from error


@contextmanager
def _orderly_interrupt() -> Iterator[None]:
    """Let Ctrl-C leave the block as itself. Lightning answers it with the status 1, and ignores the next."""
    before, is_main = signal.getsignal(signal.SIGINT), threading.current_thread() is threading.main_thread()
    if is_main and before is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        raise stop.__context__ from None
    finally:
        if is_main and before is not None:
            signal.signal(signal.SIGINT, before)


def _interrupt(_: int, frame: FrameType | None) -> None:
    # An exception amid a hand-over between threads loses a wake-up. Closing TensorBoard's writer then takes minutes.
    if frame and frame.f_globals is vars(threading) and frame.f_code.co_name in ("notify", "__enter__", "__exit__"):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        raise KeyboardInterrupt


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: For seamless cloud" not in record.getMessage()


def _known_format(value: str | int) -> int:
    if str(value) != str(FORMAT):
        raise ValueError(f"the config has format {value}, and this torchmi reads {FORMAT}; upgrade it")
    return FORMAT
