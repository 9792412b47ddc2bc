"""Left and right, from the match to the written mesh."""

import csv
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape
from dpfm_core.data.examples import blob, sphere
from dpfm_core.data.partiality import submesh
from dpfm_core.formats import read_shape, write_moved, write_obj, write_ply
from dpfm_core.formats.shapes import read_mesh
from dpfm_core.geometry.arrays import length
from dpfm_runtime import Match, Matcher, register_folder
from dpfm_runtime.demo import animal_pair

RIGHT, TURN = blob(2000), Rotation.random(rng=1)


def reflected(shape):
    return Shape(TURN.apply(shape.vertices * [-1, 1, 1]), shape.faces[:, ::-1])


def volume(shape):
    return np.linalg.det(shape.vertices[shape.faces]).sum() / 6


def error(match):
    return length(RIGHT.vertices[match.map] - RIGHT.vertices).mean()


@pytest.fixture(scope="module")
def matcher():
    return Matcher()


@pytest.mark.parametrize("pose", [0, 0.2], ids=["congruent", "bent"])
def test_the_other_side_is_found_said_and_stored(matcher, pose, tmp_path, caplog):
    left = reflected(blob(2000, pose))
    match = matcher.match(left, RIGHT)
    assert match.mirrored
    assert "mirror image was matched" in caplog.text
    assert error(match) < 0.15
    never = matcher.match(left, RIGHT, mirror="never")
    assert error(never) > 0.4
    for each in match, never, match.precise():
        each.save(tmp_path / "match.npz")
        loaded = Match.load(tmp_path / "match.npz", left, RIGHT)
        assert loaded.mirrored == each.mirrored == loaded.register().mirrored


def test_one_side_and_symmetric_animals_are_not_mirrored(matcher):
    part, animal, _ = animal_pair()
    for source, target in (blob(2000, 0.3), RIGHT), (part, animal), (reflected(part), animal):
        assert not matcher.match(source, target).mirrored
    with pytest.raises(DpfmError, match="mirror must be"):
        matcher.match(part, animal, mirror=True)


def test_a_mirrored_fit_carries_points_both_ways_and_is_written_facing_out(matcher, tmp_path):
    write_obj(tmp_path / "left.obj", left := reflected(RIGHT))
    match = matcher.match(tmp_path / "left.obj", RIGHT, mirror="always", precise=True)
    for to, given, wanted in ("target", left, RIGHT), ("source", RIGHT, left):
        carried = match.transfer_points(given.vertices[given.faces[::50]].mean(axis=1), to=to)
        assert length(carried - wanted.vertices[wanted.faces[::50]].mean(axis=1)).max() < 0.03
    for name in "fit.obj", "fit.ply", "fit.glb":
        match.registration.save(tmp_path / name)
        assert volume(read_shape(tmp_path / name)) == pytest.approx(volume(RIGHT), rel=0.02)


@pytest.mark.parametrize("name", ["turned.obj", "turned.off"])
def test_turned_polygons_split_into_the_same_triangles(name, tmp_path):
    corners = "".join(f"v {x} {x * x} 0\nvt 0.{x} 0\n" for x in range(5))
    (tmp_path / "a.obj").write_text(f"{corners}f 1/1 2/2 3/3 4/4 # quad\r\nf 1/1 4/4 5/5\n")
    shape = read_shape(tmp_path / "a.obj")
    write_moved(tmp_path / name, shape, shape.vertices, mirrored=True)
    turned = read_shape(tmp_path / name).faces.tolist()
    assert sorted(turned) == sorted(shape.faces[:, [0, 2, 1]].tolist())


def test_a_shape_on_its_mirror_image_gives_its_plane_and_its_asymmetry(tmp_path, capsys):
    ball = sphere(3000)
    x, y, z = ball.vertices.T
    radii = 1 + 0.3 * np.sin(3 * y + z) + 0.2 * np.cos(4 * x) * np.sin(2 * z + 1) + 0.2 * y * z
    bump = 0.15 * np.exp(-(((ball.vertices - [0.8, 0.6, 0]) / 0.25) ** 2).sum(axis=1))
    points = TURN.apply(ball.vertices * (radii + bump)[:, None]) + 5
    write_ply(path := tmp_path / "a.ply", Shape(points, ball.faces))
    flags = ["--mirror", "always", "--json", "-o", str(tmp_path / "b.ply")]
    assert main(["register", str(path), str(path), *flags]) == 0
    plane = json.loads(capsys.readouterr().out)["symmetry"]
    assert abs(TURN.apply([1, 0, 0]) @ plane["normal"]) > 0.999
    assert abs((np.array(plane["point"]) - 5) @ plane["normal"]) < 0.01
    asymmetry = read_mesh(tmp_path / "b.ply").attributes["asymmetry"]
    assert np.nanmean(asymmetry[bump > 0.12]) > 0.1 > 4 * np.nanmedian(asymmetry)


def test_a_study_marks_each_side_takes_hints_and_rates_each_landmark(tmp_path):
    for folder in "shapes", "hints":
        (tmp_path / folder).mkdir()
    write_ply(tmp_path / "template.ply", RIGHT)
    write_ply(tmp_path / "shapes/left.ply", reflected(RIGHT))
    write_ply(tmp_path / "shapes/right.ply", blob(2000, 0.2))
    (tmp_path / "marks.csv").write_text("name,vertex\na,5\nb,900\n")

    def study():
        paths = (tmp_path / name for name in ("template.ply", "shapes", "out"))
        outcomes = register_folder(
            *paths, landmarks=tmp_path / "marks.csv", hints=tmp_path / "hints"
        )
        return [each.skipped for each in outcomes]

    def column(name, key):
        return [
            row[key] for row in csv.DictReader((tmp_path / "out" / name).read_text().splitlines())
        ]

    assert study() == [False, False]
    assert column("summary.csv", "mirrored") == ["1", "0"]
    assert all(0.5 < float(each) <= 1 for each in column("landmarks.csv", "confidence"))
    beside = next(each for each in RIGHT.faces[(RIGHT.faces == 900).any(axis=1)][0] if each != 900)
    (tmp_path / "hints/right.csv").write_text(f"900,{beside}\n")
    assert study() == [True, False]
    assert column("right.csv", "vertex")[1] == str(beside)


@pytest.mark.parametrize("number", [2, 7])
def test_either_half_of_a_left_femur_is_known_for_one(matcher, unpacked, number):
    template, bone = (read_shape(unpacked("wild") / f"femurs/{n}.stl") for n in (0, number))
    heights = bone.vertices @ np.linalg.eigh(np.cov(bone.vertices.T))[1][:, -1]
    upper = heights > (heights.min() + heights.max()) / 2
    for half in upper, ~upper:
        vertices, faces = submesh(bone.vertices, bone.faces, half)
        assert matcher.match(template, (vertices * [-1, 1, 1], faces[:, ::-1])).mirrored
