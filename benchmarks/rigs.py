"""Rigs and expressions, carried by the commands to shapes on which the truth is known.

    python benchmarks/rigs.py [clips] [expressions] [--only NAME ...] [--save DIR]

Needs the public data and the [procedural] extra.
"""

import argparse
import contextlib
import io
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from dpfm_cli.main import main as dpfm
from dpfm_core import Shape
from dpfm_core.formats import read_shape, write_ply
from dpfm_core.formats.shapes import read_mesh, read_rig, write_mesh
from dpfm_core.geometry.arrays import dot, length, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.similarity import Similarity
from dpfm_core.rigging.clips import ROTATION, Clip, Track
from dpfm_core.rigging.overlay import FacingSearch
from dpfm_core.rigging.rig import RiggedMesh
from dpfm_core.rigging.samples import blend_matrix
from dpfm_plugins.bodies.remesh import reconstructed
from workloads import markdown, unpacked

CHARACTERS = [
    *("Wolf", "Stag", "Triceratops", "fox-animations", "horse-animations", "human-male"),
    *("human-zombie", "Alpaca", "Velociraptor", "Rat"),  # no setting was chosen on the last three
]
POSES = {"walk": "walk", "fast": "run|gallop|attack"}
FACE = 9409  # where it ends among the ICT head's vertices
Figures = dict[str, object]


def run(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert dpfm([*map(str, arguments), "--quiet"]) == 0


def with_drawn_clips(rig: RiggedMesh) -> RiggedMesh:
    """The people have none."""
    rng, skeleton, clips = np.random.default_rng(0), rig.skeleton, []
    for name in "walk", "run", "third", "fourth":
        clips.append(Clip(name, {}))
        for joint in rig.joints[1:].tolist():
            bone = skeleton.names[joint].lower()
            spread = 0.35 if "arm" in bone else 0.17 if re.search("thigh|calf|leg", bone) else 0.1
            turns = Rotation.from_rotvec(rng.normal(0, spread, (3, 3)))
            turns = Rotation.from_quat(skeleton.rest[ROTATION][joint]) * turns
            clips[-1].tracks[joint, ROTATION] = Track(np.arange(3.0), turns.as_quat())
    return replace(rig, clips=clips)


def clips_case(path: Path, pose: str, folder: Path) -> Figures:
    """A walking copy is also turned and rescaled. A fast one's clip is taken out of the file."""
    file, rng = read_mesh(path), np.random.default_rng(0)
    rig = file.rig() if file.rig().clips else with_drawn_clips(file.rig())
    clip = next(each for each in rig.clips if re.search(POSES[pose], each.name, re.IGNORECASE))
    posed = Mesh(rig.posed(clip, 0.4 * clip.duration), rig.faces)
    size, placing = np.sqrt(posed.area), Similarity.unturned(1.0)
    copy = reconstructed([posed], size / 95, rng)
    if pose == "walk":
        placing = Similarity(Rotation.random(rng=rng).as_matrix(), 100.0, rng.normal(size=3))
    else:
        rig = replace(rig, clips=[each for each in rig.clips if each is not clip])
    source, target, match, carried, fitted = (
        folder / f"{path.stem}-{pose}{end}"
        for end in ("-source.glb", ".ply", ".npz", ".glb", "-fitted.glb")
    )
    write_mesh(source, replace(file, rig=lambda: rig))
    write_ply(target, Shape(placing(copy.vertices), copy.faces))
    run("register", source, target, "-o", fitted, "-o", match)
    run("transfer", source, target, "--rig", "--match", match, "-o", carried)

    blend = blend_matrix(posed, *FacingSearch(posed)(copy.vertices, copy.normals))
    heights = dot(copy.vertices - blend @ posed.vertices, unit(blend @ posed.normals))[:, None]
    errors, own_errors, back = [], [], placing.inverse()
    on_copy, own = read_rig(carried), read_rig(fitted)
    for given, *found in zip(rig.clips, on_copy.clips, own.clips, strict=True):
        for time in np.array([0.15, 0.7]) * given.duration:
            true = posed.moved(rig.posed(given, time))
            wanted = blend @ true.vertices + heights * unit(blend @ true.normals)
            errors.append(100 * length(back(on_copy.posed(found[0], time)) - wanted) / size)
            gaps = length(back(own.posed(found[1], time)) - true.vertices)
            own_errors.append(100 * np.average(gaps, weights=posed.mass) / size)
    return {
        "character": path.stem,
        "pose": pose,
        "--rig: mean": np.mean(errors),
        "worst frame": np.mean(errors, axis=1).max(),
        "95th percentile": np.percentile(errors, 95),
        "register: mean": np.mean(own_errors),
    }


def clips(folder: Path, only: list[str]) -> Iterator[Figures]:
    for name in only or CHARACTERS:
        path = min(unpacked("free").rglob(f"{name}.glb"))
        yield from (clips_case(path, pose, folder) for pose in POSES)


def expressions(folder: Path, _: list[str]) -> Iterator[Figures]:
    """All that move the face, between two drawn people; the second is shuffled and turned."""
    head = read_shape(unpacked("free") / "ict/generic_neutral_mesh.obj")
    with np.load(unpacked("free") / "ict/offsets.npz") as file:
        offsets = {name: file[name][:FACE] / 1000.0 for name in sorted(file)}
    identities = np.array([each for name, each in offsets.items() if name.startswith("identity")])
    names = [name for name in offsets if not name.startswith(("identity", "Pupil", "eyeLook"))]
    faces, given = head.faces[(head.faces < FACE).all(axis=1)], np.array([*map(offsets.get, names)])
    a, b, table, out = (folder / name for name in ("a.ply", "b.ply", "given.npy", "carried.npy"))
    np.save(table, np.hstack(given))
    for pair in range(6):
        rng = np.random.default_rng(100 + pair)
        people = head.vertices[:FACE] + np.tensordot(rng.normal(size=(2, 50)), identities, 1)
        order, turn = rng.permutation(FACE), 10 * Rotation.random(rng=rng).as_matrix().T
        write_ply(a, Shape(people[0], faces))
        write_ply(b, Shape(people[1][order] @ turn, np.argsort(order)[faces]))
        run("transfer", a, b, "--vectors", table, "--to", "target", "-o", out)
        true, found = given[:, order] @ turn, np.array(np.split(np.load(out), len(names), axis=1))
        shares = np.linalg.norm(found - true, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))
        yield {
            "pair": pair,
            "expressions": len(names),
            "mean": shares.mean(),
            "over a quarter": int((shares > 0.25).sum()),
            "worst": shares.max(),
            "which": names[shares.argmax()],
        }


def main() -> None:
    rows = {"clips": clips, "expressions": expressions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(rows)}")
    parser.add_argument("--only", nargs="+", default=[], help="these characters' files")
    parser.add_argument("--save", type=Path, help="a folder for the shapes and the results")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as scratch:
        (folder := args.save or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for row in args.rows or rows:
            for number, figures in enumerate(rows[row](folder, args.only)):
                lines = markdown([*figures], [[*figures.values()]]).splitlines()
                print(*lines[-1 if number else 0 :], sep="\n", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
