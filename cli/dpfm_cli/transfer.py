"""`dpfm transfer`."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dpfm_cli.console import add_label_flag, add_subject_flag, printable, report
from dpfm_cli.match import (
    add_hints_flag,
    add_pose_flags,
    add_precise_flag,
    add_refinements_flag,
    unused_names,
)

if TYPE_CHECKING:
    from dpfm_core import Shape
    from dpfm_runtime.results.match import Match, Side
    from dpfm_runtime.transfer_files.baking import TextureTransfer
    from dpfm_runtime.transfer_files.rigs import RigTransfer
    from dpfm_runtime.transfer_files.vectors import VectorTransfer

SUMMARY = "carry labels, values, colours, UVs, landmarks, rigs or textures between two shapes"
EXAMPLES = """examples:
  dpfm transfer scan.ply body.obj --labels body_parts.txt
  dpfm transfer scan.ply body.obj --labels body_parts.txt --match match.npz -o parts.ply
  dpfm transfer scan.ply body.obj --colours scan.ply -o painted_body.ply
  dpfm transfer scan.ply body.obj --landmarks body_points.csv --to source
  dpfm transfer a.ply b.ply --landmarks a.mrk.json --to target --precise -o b.mrk.json
  dpfm transfer rigged.glb scan.ply --rig -o scan.glb
  dpfm transfer scan.ply unwrapped.obj --texture -o painted.glb
  dpfm transfer face.obj other.ply --vectors smiling.obj -o other_smiling.ply

The data may belong to either shape: its number of rows says which."""

_KINDS = {
    "labels": "a whole number or a text for each vertex, one a line",
    "values": "one or more numbers for each vertex, or a rigged GLB's weights",
    "colours": "a shape file with vertex colours or a texture, or rows of red, green, blue",
    "uv": "a shape file with texture coordinates, or rows of u, v",
    "landmarks": "a table of vertex numbers or points, or .mrk.json, .fcsv, .pp, .pts, .tps, .json",
    "vectors": "displacements, to be turned and scaled: rows of x, y, z, or the displaced shape",
}
_BY_THE_FIT = ("rig", "texture", "vectors")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a mesh or point cloud")
    parser.add_argument("target", metavar="TARGET", help="the other one")
    data = parser.add_argument_group("what to carry").add_mutually_exclusive_group(required=True)
    for kind, meaning in _KINDS.items():
        spellings = ["--colours", "--colors"] if kind == "colours" else [f"--{kind}"]
        data.add_argument(*spellings, metavar="FILE", help=meaning)
    data.add_argument(
        "--rig",
        action="store_const",
        const="",
        help="the skeleton, weights, morph targets and clips of the shape that is a rigged glTF",
    )
    data.add_argument(
        "--texture",
        nargs="?",
        const="",
        metavar="PICTURE",
        help="bake one shape's texture or colours into the other's UV layout; PICTURE replaces "
        "the giver's own texture",
    )
    parser.add_argument(
        "--to",
        choices=["source", "target"],
        help="the shape that receives; needed for landmarks and for equal vertex counts",
    )
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--match", metavar="FILE", help="reuse the .npz of `dpfm match SOURCE TARGET`")
    how.add_argument("-m", "--model", help="match with this model (default: auto)")
    add_label_flag(parser)
    add_subject_flag(parser)
    add_refinements_flag(parser)
    add_precise_flag(parser)
    add_hints_flag(parser)
    add_pose_flags(parser)
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        metavar="FILE",
        help=".csv, .txt, a coloured mesh, .obj for UVs, a landmark format, or .html to see "
        "landmarks; .glb for a rig or a texture; may be repeated",
    )
    parser.add_argument(
        "--base",
        type=int,
        choices=[0, 1],
        default=0,
        help="the number of the first vertex in landmark files, read and written (default: 0)",
    )


def run(args: argparse.Namespace) -> int:
    from dpfm_core import DpfmError
    from dpfm_core.formats import read_shape
    from dpfm_core.matching.transfer import in_overlap
    from dpfm_runtime import transfer_files as files
    from dpfm_runtime.results.match import receiving_side

    kind = next(kind for kind in (*_KINDS, *_BY_THE_FIT) if getattr(args, kind) is not None)
    path = getattr(args, kind)
    if kind == "landmarks" and args.to is None:
        raise DpfmError(
            f"{path}: add --to target if these landmarks are on {args.source}, "
            f"or --to source if they are on {args.target}"
        )
    for flag in ("hints", "refinements", "aligned", "mirror"):
        if args.match and getattr(args, flag) not in (None, False, "auto"):
            raise DpfmError(f"--match is a finished match; give --{flag} to dpfm match instead")
    inputs = [*filter(None, [args.source, args.target, path, args.match, args.model, args.hints])]
    for output in args.output or []:
        files.check_transfer_output(output, kind, inputs)

    source, target = (read_shape(each, label=args.label) for each in (args.source, args.target))
    to = args.to
    if kind in ("rig", "texture"):
        to = to or (path and _side_by_name(args, path)) or _side_by_content(kind, source, target)
    elif kind != "landmarks":
        data = files.read_vertex_data(path, kind)
        to = receiving_side(len(data.values), source, target, to or _side_by_name(args, path), path)
    giver, receiver = (source, target) if to == "target" else (target, source)
    stem = f"{Path(giver.name).stem}_to_{Path(receiver.name).stem}_{kind}"
    outputs = args.output or unused_names(stem, [files.SUFFIXES[kind][0]])
    files.check_transfer_output(outputs[0], kind, inputs)

    if kind == "landmarks":
        from dpfm_runtime.results.outputs import Carried, save_output

        given, match = files.read_landmarks(path, giver, args.base), _match(args, source, target)
        landmarks = files.carry_landmarks(match, given, to)
        for output in outputs:
            save_output(output, match, Carried(given, landmarks, to, args.base), fits=False)
        count, within = len(landmarks), int((~landmarks.missing).sum())
    elif kind in _BY_THE_FIT:
        from dpfm_runtime.transfer_files.fitting import giver_fitted

        job = _job(kind, giver, receiver, path, outputs)
        inside = job.write(giver_fitted(_match(args, source, target), to), outputs)
        count, within = len(inside), int(inside.sum())
    else:
        match = _match(args, source, target)
        carried = files.carry_vertex_data(match, data, to, path)
        inside = in_overlap(match.target_overlap if to == "target" else match.source_overlap)
        for output in outputs:
            files.write_vertex_data(output, carried, receiver, inside)
        count, within = len(inside), int(inside.sum())

    noun = "landmarks" if kind == "landmarks" else "vertices"
    lines = [
        f"carried {kind} from {giver.name} to {receiver.name}: "
        f"{within:,} of {count:,} {noun} are in the overlap"
        + "; the others were filled in"
        * (kind in _BY_THE_FIT and within < count),
        *(f"wrote {output}" for output in outputs),
    ]
    summary = {"kind": kind, "to": to, "rows": count, "in_overlap": within, "outputs": outputs}
    report(args, summary, "\n".join(map(printable, lines)))
    return 0


def _job(
    kind: str, giver: Shape, receiver: Shape, path: str, outputs: Sequence[str]
) -> RigTransfer | TextureTransfer | VectorTransfer:
    from dpfm_runtime.transfer_files.baking import TextureTransfer
    from dpfm_runtime.transfer_files.rigs import RigTransfer
    from dpfm_runtime.transfer_files.vectors import VectorTransfer

    if kind == "rig":
        return RigTransfer(giver, receiver)
    return (TextureTransfer if kind == "texture" else VectorTransfer)(
        giver, receiver, path, outputs
    )


def _side_by_content(kind: str, source: Shape, target: Shape) -> Side:
    """The target, unless only it has something to give."""
    from dpfm_runtime.transfer_files.baking import TextureTransfer
    from dpfm_runtime.transfer_files.rigs import RigTransfer

    is_on = RigTransfer.is_on if kind == "rig" else TextureTransfer.is_on
    return "source" if not is_on(source) and is_on(target) else "target"


def _side_by_name(args: argparse.Namespace, path: str) -> Side | None:
    """Data read from one of the two shape files goes to the other."""
    if not Path(path).exists():
        return None
    on_source, on_target = Path(path).samefile(args.source), Path(path).samefile(args.target)
    if on_source == on_target:
        return None
    return "target" if on_source else "source"


def _match(args: argparse.Namespace, source: Shape, target: Shape) -> Match:
    from dpfm_runtime.results.match import Match

    if args.match is not None:
        match = Match.load(args.match, source, target)
        return match.precise() if args.precise and match.registration is None else match
    from dpfm_runtime import Matcher

    matcher = Matcher(args.model, find_subject=args.find_subject, refinements=args.refinements)
    return matcher.match(
        source,
        target,
        hints=args.hints,
        precise=args.precise,
        aligned=args.aligned,
        mirror=args.mirror,
    )
