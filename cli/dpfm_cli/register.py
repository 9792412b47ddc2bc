"""`dpfm register`."""

import argparse
from itertools import compress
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
        help="a mesh file, a picture of the fit as .png, the precise match as .html, .npz or "
        ".map, or a file of landmarks; may be repeated (default: SOURCE_on_TARGET in SOURCE's "
        "format); for a study, a folder",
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
        help="landmarks on SOURCE, to place on TARGET; once for each template",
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
        return _study(args)
    if len(args.sources) > 1:
        raise DpfmError(
            f"{args.target}: is not a folder; several templates need a folder of shapes"
        )
    if len(args.landmarks) > 1:
        raise DpfmError("give --landmarks once for each template, and there is one")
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
    from dpfm_core.formats.landmarks import landmark_suffix, read_landmarks
    from dpfm_core.formats.moved import check_rig
    from dpfm_core.formats.parsing.limits import check_memory_to_register
    from dpfm_core.storage.files import check_writable
    from dpfm_runtime import Match
    from dpfm_runtime.batches.landmarks import written_suffix
    from dpfm_runtime.pictures.landmarks import labels_of
    from dpfm_runtime.results.ignored import as_ignored
    from dpfm_runtime.results.outputs import Carried, is_fitted_mesh, save_output
    from dpfm_runtime.results.registration import fitted_suffix
    from dpfm_runtime.results.summary import fit_summary

    inputs = [
        each for each in [*args.sources, args.target, args.match, args.hints, args.ignore] if each
    ]
    source, target = (read_shape(each, label=args.label) for each in (inputs[0], args.target))
    check_memory_to_register(source, target)  # now, and not after the match
    ignored = as_ignored(args.ignore, source, args.base)
    stem = f"{Path(inputs[0]).stem}_on_{Path(args.target).stem}"
    marks = [read_landmarks(path, source, args.base) for path in args.landmarks]
    suffixes = [fitted_suffix(source), *map(written_suffix, args.landmarks)]
    outputs = args.output or unused_names(stem, suffixes)
    for output in outputs:
        if is_fitted_mesh(output) and not (marks and landmark_suffix(output)):
            check_shape_output(output)
        check_writable(output, [*inputs, *args.landmarks])
    if any(Path(each).suffix.lower() == ".glb" for each in outputs):
        check_rig(source)
    if args.match:
        match = Match.load(args.match, source, target)
    else:
        match = matcher_from(args).match(
            source, target, hints=args.hints, aligned=args.aligned, mirror=args.mirror
        )
    match = match.precise(args.stiffness, ignore=ignored)
    registration = match.register(args.stiffness)
    carried = Carried.to_target(match, marks[0], args.base) if marks else None
    for output in outputs:
        save_output(output, match, carried, fits=True)
    data = fit_summary(match, registration)
    data["outputs"] = outputs
    text = (
        f"residual {registration.residual:.3g} in the target's unit; "
        f"{data['with_counterpart']:.0%} of the source's vertices have a counterpart; "
        f"confidence {match.confidence:.2f}\n"
        f"largest distance {registration.largest_distance:.3g}; of {len(source.faces):,} "
        f"triangles, {data['folded_triangles']:,} are folded and "
        f"{data['crossing_triangles']:,} newly cross others\n"
        f"wrote {printable(', '.join(outputs))}"
    )
    if carried is not None:
        lost = [*compress(labels_of(carried.placed.names), carried.placed.missing)]
        data["missing_landmarks"] = lost
        which = f"; missing: {printable(', '.join(lost))}" if lost else ""
        text = f"placed {len(marks[0]) - len(lost)} of {len(marks[0])} landmarks{which}\n{text}"
    if (most := data.get("largest_deviation")) is not None:
        text = f"completed by the atlas, with a standard deviation of up to {most:.3g}\n{text}"
    if plane := data.get("symmetry"):
        place, facing = (" ".join(f"{x:.6g}" for x in plane[key]) for key in ("point", "normal"))
        mean = plane["asymmetry"]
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
