"""The torchmi command. Nothing here imports torch, so help and refusals are instant."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from torchmi import __version__
from torchmi.cli.console import BAD_INPUT, INTERRUPTED, TERMINATED, Terminated, say, show_warning
from torchmi.errors import InputError, is_out_of_memory
from torchmi.io.files import cause_of

_COMMANDS = {
    "register": "align MOVING to FIXED and write a result folder",
    "apply": "carry an image, labels or points through a result",
    "jacobian": "write how a result changes volumes, as an image",
    "convert": "write a transform for ITK, ANTs, FSL, FreeSurfer or AFNI",
    "batch": "register every pair in a table",
    "template": "average many images in their average shape",
    "segment": "label an image from labelled ones",
    "sections": "stack serial sections into a volume",
    "stitch": "blend overlapping tiles into a mosaic",
    "evaluate": "score a batch by its labels and landmarks",
    "fit": "train a registration network",
    "check": "compare a device's kernels with the reference, and time them",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 done, 2 bad input, 3 done but doubtful."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    listing = "".join(f"\n  {name:10}{summary}" for name, summary in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="torchmi",
        usage="torchmi COMMAND ...",
        description=f"Mutual-information image registration.\n\ncommands:{listing}",
        epilog="torchmi COMMAND --help lists its options.\nExit status: 0 done, 2 bad input, 3 done but doubtful.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help=argparse.SUPPRESS)
    parser.add_argument("--version", action="version", version=f"torchmi {__version__}")
    if not arguments:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    command = parser.parse_args(arguments[:1]).command
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            return import_module(f"torchmi.cli.{command}").main(arguments[1:]) or 0
    except InputError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except Terminated:
        say("terminated")
        return TERMINATED
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except (MemoryError, OSError, RuntimeError) as error:
        if not (isinstance(error, OSError) or is_out_of_memory(error)):
            raise
        say(f"error: {cause_of(error, getattr(error, 'filename', None) or type(error).__name__)}")
        return BAD_INPUT


def run() -> NoReturn:
    """`main` as a whole process."""
    # Importing torch makes millions of objects that never become garbage; scanning them is wasted time.
    gc.set_threshold(1_000_000)
    status = main()
    if sys.argv[1:2] in (["batch"], ["fit"], ["template"], ["segment"], ["sections"], ["stitch"]):
        # Their worker processes and loggers are cleaned up at exit.
        sys.exit(status)
    # Every file is closed by now, and unloading torch would take a third of a second.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
