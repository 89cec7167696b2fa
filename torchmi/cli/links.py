"""A chain of results and transform files on the command line."""

from pathlib import Path
from typing import Any, NamedTuple

from jsonargparse import Namespace

from torchmi.cli.options import Parser
from torchmi.io import layout
from torchmi.io.files import expanded

_INVERSE = "inverse:"


class NamedChain(NamedTuple):
    """The path of each link, and whether it is to be inverted."""

    paths: list[Path]
    inverted: list[bool]

    @property
    def files(self) -> list[Any]:
        """All that is read, and so may not be written."""
        return list(layout.files_behind(self.paths))

    @property
    def links(self) -> list[Any]:
        """As `apply` takes them."""
        from torchmi.results.chain import Inverted

        return [Inverted(path) if is_inverted else path for path, is_inverted in zip(*self, strict=True)]

    def space(self, reference: str | None, inverse: bool = False) -> int:
        """NIfTI's code for the world in which the chain ends, or with `inverse` begins."""
        from torchmi.io.nifti import header_notes

        if reference:
            return header_notes(Path(reference)).get("space", 1)
        end = 0 if inverse else -1
        path, role = self.paths[end], "fixed" if inverse == self.inverted[end] else "moving"
        return layout.read_record(path)["grids"][role].get("space", 1) if layout.is_result(path) else 1


def add_chain(parser: Parser) -> None:
    """OUT and --then."""
    backwards = f"{_INVERSE}OUT is its inverse"
    parser.add_argument("transform", metavar="OUT", help=f"a result folder, or a transform file; {backwards}")
    parser.flag("then", "a further OUT to pass through; repeat it for a chain", action="append", metavar="OUT")


def read_chain(arguments: Namespace) -> NamedChain:
    """The chain that those arguments name."""
    names = [arguments.transform, *(arguments.then or ())]
    inverted = [name.startswith(_INVERSE) for name in names]
    return NamedChain([expanded(name.removeprefix(_INVERSE)) for name in names], inverted)
