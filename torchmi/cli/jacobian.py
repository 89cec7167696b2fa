"""torchmi jacobian"""

from collections.abc import Sequence

from torchmi.cli.console import DONE, compile_note
from torchmi.cli.links import add_chain, read_chain
from torchmi.cli.options import Parser
from torchmi.errors import InputError
from torchmi.io.files import PICTURE_SUFFIXES, expanded, protect, suffix_of


def main(argv: Sequence[str]) -> int:
    """Write how a result changes volumes."""
    parser = Parser("jacobian", "OUT -o FILE", "Write the moving volume per unit of fixed volume, on the fixed grid.")
    add_chain(parser)
    parser.flag("output", "the image to write", "-o", required=True, metavar="FILE")
    parser.switch("overwrite", "replace FILE if it exists")
    parser.switch("log", "take the natural logarithm, so that 0 is no change")
    parser.flag("reference", "an image with the output's grid (default: the result's)", metavar="IMAGE")
    arguments = parser.parse_args(list(argv))
    chain, output = read_chain(arguments), expanded(arguments.output)
    protect([output], [*filter(None, [arguments.reference]), *chain.files], arguments.overwrite)

    from torchmi.io import tiff
    from torchmi.io.images import check_name, save
    from torchmi.io.transforms import as_grid
    from torchmi.results.chain import link_up
    from torchmi.results.jacobian import jacobian_image

    check_name(output)
    if suffix_of(output) in PICTURE_SUFFIXES and suffix_of(output) not in tiff.SUFFIXES:
        raise InputError(f"{output} cannot hold fractions; write .tif or .nii.gz")
    placed = link_up(chain.links, reference := as_grid(arguments.reference), None)
    if (grid := reference or placed.fixed) is None:
        raise InputError("this transform has no grid of its own; give the fixed image as --reference")
    if grid.ndim != placed.transform.ndim:
        raise InputError(f"a {placed.transform.ndim}-D transform does not fit a reference of shape {grid.shape}")
    with compile_note(quiet=False):
        save(jacobian_image(placed.transform, grid, arguments.log), output, space=chain.space(arguments.reference))
    return DONE
