"""torchmi evaluate"""

from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from torchmi.cli.console import BAD_INPUT, DONE, compile_note, say
from torchmi.cli.options import Parser
from torchmi.errors import InputError
from torchmi.io import layout
from torchmi.io.files import protect
from torchmi.io.pairs import SUMMARY


def main(argv: Sequence[str]) -> int:
    """Score a batch. The status is 2 if any pair could not be scored."""
    parser = Parser("evaluate", "PAIRS.csv OUT", "Score the results of a batch by its labels and landmarks.")
    parser.add_argument(
        "pairs", help="the batch's table, with fixed_labels and moving_labels, or fixed_landmarks and moving_landmarks"
    )
    parser.add_argument("results", help="the batch's output folder")
    parser.flag("output", "the table of scores (default: OUT/scores.csv)", "-o", metavar="FILE")
    parser.flag("learn2reg", "also write each pair's field to this folder, in Learn2Reg's layout", metavar="FOLDER")
    parser.switch("voxel_landmarks", "the landmarks are voxel indices, as Learn2Reg's are, and not world points")
    parser.flag("encoding", "of a table that is not Unicode, such as cp1251", metavar="NAME")
    parser.switch("overwrite", "replace the outputs")
    parser.switch("quiet", "print only warnings and errors", "-q")
    arguments = parser.parse_args(argv)
    results = Path(arguments.results).expanduser()
    if not results.is_dir():
        raise InputError(f"{results}: no such folder; give the output of torchmi batch")

    import numpy as np

    from torchmi.workflows.evaluate import SCORES, evaluate, field_names, read_annotated, write_scores

    pairs = read_annotated(arguments.pairs, arguments.encoding)
    output = Path(arguments.output or results / "scores.csv").expanduser()
    fields = (
        [Path(arguments.learn2reg, name).expanduser() for name in field_names(pairs)] if arguments.learn2reg else []
    )
    inputs = [arguments.pairs, results / SUMMARY, *(path for pair in pairs for path in pair.files.values())]
    inputs += [results / pair.folder / name for pair in pairs for name in layout.NAMES]
    protect([output, *fields], inputs, arguments.overwrite)
    found = []
    with compile_note(arguments.quiet):
        for index, pair in enumerate(tqdm(pairs, unit="pair", disable=arguments.quiet or None)):
            export = fields[index] if fields else None
            found.append(evaluate(pair, results, export, arguments.voxel_landmarks, arguments.encoding))
            if found[-1].status == "failed":
                say(f"{pair.name}: not scored: {found[-1].reason}")
    write_scores(output, pairs, found)
    if not arguments.quiet:
        for name in SCORES:
            if values := [scored.scores[name] for scored in found if name in scored.scores]:
                print(f"{name:12}{np.mean(values):10.4f}  mean of {len(values)} of {len(pairs)} pairs")
        print(f"see {output}")
    return BAD_INPUT if any(scored.status == "failed" for scored in found) else DONE
