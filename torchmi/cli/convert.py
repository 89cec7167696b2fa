"""torchmi convert"""

from collections.abc import Sequence

from torchmi.cli.console import DONE
from torchmi.cli.options import Parser
from torchmi.io import layout
from torchmi.io.files import expanded, protect

_FORMATS = ("itk", "matrix", "fsl", "lta", "afni", "spm", "niftyreg")


def main(argv: Sequence[str]) -> int:
    """Write a result or a transform file in another tool's format."""
    parser = Parser("convert", "OUT -o FILE", "Write a transform in another tool's format.")
    parser.add_argument("transform", metavar="OUT", help="a result folder, or a transform file")
    parser.flag(
        "output",
        ".tfm, .mat or a .nii.gz field for ITK and ANTs; .txt for the RAS matrix; .fsl, .lta or .1D",
        "-o",
        required=True,
        metavar="FILE",
    )
    parser.switch("overwrite", "replace FILE if it exists")
    parser.switch("inverse", "write the map from moving points to fixed points")
    parser.flag("format", "of FILE, whatever its name says", choices=_FORMATS)
    parser.flag("input_format", "of a transform file, whatever its name says", choices=_FORMATS)
    parser.flag("fixed", "the fixed image, where a format needs it; a result folder knows it", metavar="IMAGE")
    parser.flag("moving", "likewise the moving image", metavar="IMAGE")
    arguments = parser.parse_args(list(argv))
    source, output = expanded(arguments.transform), expanded(arguments.output)
    images = [name for name in (arguments.fixed, arguments.moving) if name]
    protect([output], [*images, *layout.files_behind([source])], arguments.overwrite)

    from torchmi.io.transforms import as_grid, load_placed, save_transform

    placed = load_placed(source, as_grid(arguments.fixed), as_grid(arguments.moving), arguments.input_format)
    if arguments.inverse:
        save_transform(placed.transform.inverse(), output, placed.moving, placed.fixed, format=arguments.format)
    else:
        save_transform(placed.transform, output, placed.fixed, placed.moving, format=arguments.format)
    return DONE
