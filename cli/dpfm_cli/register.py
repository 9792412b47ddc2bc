"""`dpfm register`."""

import argparse
import math
from pathlib import Path

from dpfm_cli.batches import add_scheduler_flag, report_failures, run_batch
from dpfm_cli.console import printable, report
from dpfm_cli.match import (
    add_hints_flag,
    add_matcher_flags,
    add_pose_flags,
    matcher_from,
    unused_names,
)

SUMMARY = "deform one shape onto another, or a template onto every shape in a folder"
EXAMPLES = """examples:
  dpfm register body.obj scan.ply -o fitted.obj -o fitted.html
  dpfm register fragment.ply bone.ply --stiffness rigid -o placed.ply
  dpfm register template.ply skulls -o study --landmarks template.mrk.json
  dpfm register body.obj frames -o tracked --sequence
  dpfm register a.ply b.ply c.ply skulls -o study \\
      --landmarks a.fcsv --landmarks b.fcsv --landmarks c.fcsv"""
_MATCH_SUFFIXES = (".npz", ".map", ".html")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources",
        metavar="SOURCE",
        nargs="+",
        help="the shape that moves, or an atlas.npz; a study may have several",
    )
    parser.add_argument("target", metavar="TARGET", help="a shape, or a folder of them")
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help="a mesh file, a picture of the fit as .png, or the precise match as .html, .npz or "
        ".map; may be repeated (default: SOURCE_on_TARGET in SOURCE's format); for a study, "
        "a folder",
    )
    parser.add_argument(
        "--stiffness",
        default="medium",
        choices=["rigid", "similarity", "stiff", "medium", "loose"],
        help="how far SOURCE may change its shape (default: medium)",
    )
    parser.add_argument(
        "--landmarks",
        action="append",
        default=[],
        metavar="FILE",
        help="in a study, the landmarks of a template; once for each",
    )
    parser.add_argument(
        "--base",
        type=int,
        choices=[0, 1],
        default=0,
        help="the number of the first vertex in landmark and --ignore files (default: 0)",
    )
    parser.add_argument(
        "--match", metavar="FILE", help="reuse the .npz of `dpfm match SOURCE TARGET`"
    )
    parser.add_argument(
        "--ignore",
        metavar="FILE",
        help="vertices of SOURCE that only ride along: their numbers, or a 0 or 1 for every vertex",
    )
    parser.add_argument(
        "--sequence",
        action="store_true",
        help="the folder's shapes are frames, in the order of their names: follow the motion",
    )
    add_hints_flag(parser)
    add_pose_flags(parser)
    add_matcher_flags(parser)
    add_scheduler_flag(parser)


def run(args: argparse.Namespace) -> int:
    from dpfm_core import DpfmError

    if Path(args.target).is_dir():
        if args.match:
            raise DpfmError("--match belongs to one pair, but TARGET is a folder")
        if len(args.output) != 1:
            raise DpfmError("a folder of shapes needs one output folder: add -o DIR")
        if args.ignore and len(args.sources) > 1:
            raise DpfmError("--ignore names the vertices of one template, but there are several")
        return _study(args)
    if len(args.sources) > 1:
        raise DpfmError(
            f"{args.target}: is not a folder; several templates need a folder of shapes"
        )
    if args.landmarks:
        raise DpfmError(
            f"{args.target}: is not a folder; for one pair use dpfm transfer --landmarks --precise"
        )
    if args.sequence:
        raise DpfmError(f"{args.target}: is not a folder; --sequence needs a folder of frames")
    if args.scheduler is not None:
        raise DpfmError(f"{args.target}: is not a folder; --scheduler shares out a folder's shapes")
    if args.match and (args.hints or args.model or args.refinements is not None):
        raise DpfmError(
            "--match is a finished match, so --hints, --model and --refinements cannot change it"
        )
    if args.match and (args.aligned or args.mirror != "auto"):
        flag = "--aligned" if args.aligned else "--mirror"
        raise DpfmError(f"--match is a finished match; give {flag} to dpfm match instead")
    return _pair(args)


def _pair(args: argparse.Namespace) -> int:
    from dpfm_core.formats import check_shape_output, read_shape
    from dpfm_core.formats.parsing.limits import check_memory_to_register
    from dpfm_core.storage.files import check_writable
    from dpfm_runtime import Match
    from dpfm_runtime.results.ignored import as_ignored
    from dpfm_runtime.results.registration import fitted_suffix
    from dpfm_runtime.results.symmetry import symmetry_of

    inputs = [
        each for each in [*args.sources, args.target, args.match, args.hints, args.ignore] if each
    ]
    source, target = (read_shape(each, label=args.label) for each in (inputs[0], args.target))
    check_memory_to_register(source, target)  # now, and not after the match
    ignored = as_ignored(args.ignore, source, args.base)
    stem = f"{Path(inputs[0]).stem}_on_{Path(args.target).stem}"
    outputs = args.output or unused_names(stem, [fitted_suffix(source)])
    fits = [each for each in outputs if Path(each).suffix.lower() not in _MATCH_SUFFIXES]
    for output in outputs:
        if output in fits and Path(output).suffix.lower() != ".png":
            check_shape_output(output)
        check_writable(output, inputs)
    if args.match:
        match = Match.load(args.match, source, target)
    else:
        match = matcher_from(args).match(
            source, target, hints=args.hints, aligned=args.aligned, mirror=args.mirror
        )
    match = match.precise(args.stiffness, ignore=ignored)
    registration = match.register(args.stiffness)
    for output in outputs:
        (registration if output in fits else match).save(output)
    share = float(registration.has_counterpart.mean())
    residual, largest, matrix = (
        registration.residual,
        registration.largest_distance,
        registration.matrix,
    )
    folded, crossing = int(registration.folded.sum()), int(registration.crossing.sum())
    data: dict[str, object] = {
        "residual": None if math.isnan(residual) else residual,
        "largest_distance": None if math.isnan(largest) else largest,
        "folded_triangles": folded,
        "crossing_triangles": crossing,
        "matrix": None if matrix is None else matrix.tolist(),
        "with_counterpart": share,
        "confidence": match.confidence,
        "doubt": match.doubt,
        "mirrored": registration.mirrored,
        "model": match.model,
        "outputs": outputs,
    }
    text = (
        f"residual {residual:.3g} in the target's unit; {share:.0%} of the source's "
        f"vertices have a counterpart; confidence {match.confidence:.2f}\n"
        f"largest distance {largest:.3g}; of {len(source.faces):,} triangles, {folded:,} are "
        f"folded and {crossing:,} newly cross others\n"
        f"wrote {printable(', '.join(outputs))}"
    )
    if registration.deviations is not None:
        data["largest_deviation"] = most = float(registration.deviations.max())
        text = f"completed by the atlas, with a standard deviation of up to {most:.3g}\n{text}"
    if (symmetry := symmetry_of(registration)) is not None:
        point, normal = symmetry.point.tolist(), symmetry.normal.tolist()
        mean = float(symmetry.asymmetry[registration.has_counterpart].mean())
        data["symmetry"] = {"point": point, "normal": normal, "asymmetry": mean}
        place, facing = (" ".join(f"{x:.6g}" for x in each) for each in (point, normal))
        text = f"plane of symmetry: point {place}, normal {facing}; asymmetry {mean:.3g}\n{text}"
    report(args, data, text)
    return 0


def _study(args: argparse.Namespace) -> int:
    from dpfm_runtime.batches.registrar import Design
    from dpfm_runtime.batches.study import PAGE, Study
    from dpfm_runtime.reports.study import doubts_of, write_study

    output = Path(args.output[0])
    study = Study(
        Design(
            args.sources,
            args.landmarks,
            output,
            args.stiffness,
            args.base,
            args.aligned,
            args.ignore,
            label=args.label,
            mirror=args.mirror,
            hints=args.hints,
            sequence=args.sequence,
        )
    )
    with study.opened(Path(args.target)) as found:
        specimens = run_batch(args, study.run, found, "shape")
        write_study(study, specimens)
    failed = report_failures(specimens)
    skipped, doubts = sum(each.skipped for each in specimens), doubts_of(specimens)
    doubtful = {
        each.name: doubts[each.name] for each in specimens if each.record and doubts[each.name]
    }
    data = {
        "registered": len(specimens) - skipped - len(failed),
        "skipped": skipped,
        "doubtful": doubtful,
        "failed": failed,
        "left_out": study.left_out,
        "page": str(output / PAGE),
    }
    text = (
        f"registered {data['registered']}, skipped {skipped} finished earlier, failed "
        f"{len(failed)}; {len(doubtful)} doubtful; open {printable(output / PAGE)}"
    )
    report(args, data, text)
    return 2 if failed else 0
