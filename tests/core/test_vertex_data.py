"""The user's own per-vertex data, from their files to the extractor."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from dpfm_cli.main import main
from dpfm_core import DpfmError, Shape, toolkit, train
from dpfm_core.data.examples import blob, sphere
from dpfm_core.formats import write_ply
from dpfm_core.formats.vertex_data import vertex_data_of
from dpfm_core.nn import Network
from dpfm_core.training.augment import mirrored, thinned
from dpfm_core.training.config import train_config
from dpfm_core.training.views import Views
from dpfm_runtime import Match, Matcher

SHAPE = blob(300)
RNG = np.random.default_rng(0)
COLOURS, DINO = RNG.integers(256, size=(300, 3), dtype=np.uint8), RNG.normal(size=(300, 5))
WIDTHS = {"colours": 3, "dino": 5}
MODEL = {
    "geometry": {"resolution": 100, "eigenpairs": 8},
    "extractor": {"name": "diffusionnet", "width": 8, "blocks": 1, "dropout": 0},
    "features": 8,
    "refiner": None,
    "fmap": {"size": 4},
}
READING = {"model.extractor.vertex_data": WIDTHS}


@pytest.fixture
def scan(tmp_path):
    write_ply(path := tmp_path / "scan.ply", SHAPE, COLOURS)
    np.save(tmp_path / "scan.dino.npy", DINO)
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    torch.manual_seed(0)
    Network({"model": MODEL}, READING).save(path := tmp_path_factory.mktemp("data") / "model.pt")
    return path


def direction(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def soup_with_a_hole(ball):
    vertices = np.vstack([[np.nan] * 3, ball.vertices[ball.faces.ravel()]])
    return Shape(vertices, np.arange(1, len(vertices)).reshape(-1, 3))


@pytest.mark.parametrize(
    ("shape", "resolution"),
    [
        (sphere(4000), 200),
        (sphere(100), 400),  # most cells hold no vertex
        (sphere(300), None),
        (soup_with_a_hole(sphere(1500)), 200),
        (Shape(sphere(2000).vertices), 200),
    ],
    ids=["fine", "coarse", "full", "soup", "cloud"],
)
def test_positions_given_as_data_arrive_at_the_working_points(shape, resolution):
    given = replace(
        shape, vertex_data={"place": shape.vertices, "one": np.ones(len(shape.vertices))}
    )
    widths = {"place": 3, "one": 1}
    made = toolkit.working_surface(given, vertex_data=widths, resolution=resolution, eigenpairs=4)
    data = made.surface.vertex_data
    np.testing.assert_allclose(data["one"], 1, atol=1e-5)
    gaps = np.linalg.norm(direction(data["place"]) - direction(made.surface.xyz), axis=1)
    gaps /= np.sqrt(4 * np.pi / len(gaps))  # the points' spacing
    assert data["place"].dtype == np.float32 and gaps.mean() < 0.15 and gaps.max() < 0.4


def test_noise_is_averaged_away_and_not_sampled():
    noisy = replace(sphere(5000), vertex_data={"noise": np.random.default_rng(0).normal(size=5000)})
    made = toolkit.working_surface(noisy, vertex_data={"noise": 1}, resolution=200, eigenpairs=4)
    assert made.surface.vertex_data["noise"].std() == pytest.approx(25**-0.5, rel=0.2)


def test_python_comes_before_an_array_and_that_before_the_file(scan):
    shape = toolkit.read_shape(scan)
    found = vertex_data_of(shape, WIDTHS)
    np.testing.assert_allclose(found["colours"], COLOURS / 255, atol=1e-6)
    np.testing.assert_allclose(found["dino"], DINO, atol=1e-6)
    np.save(scan.with_name("scan.colours.npy"), np.full((300, 3), 0.2))
    np.testing.assert_allclose(vertex_data_of(shape, WIDTHS)["colours"], 0.2)
    given = replace(shape, vertex_data={"colours": np.full((300, 3), 102)})
    np.testing.assert_allclose(vertex_data_of(given, WIDTHS)["colours"], 0.4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, r"scan\.ply: the model needs `dino` .* no scan\.dino\.npy beside it"),
        (DINO[:, :4], r"dino\.npy: `dino` has 4 values for each vertex, but the model needs 5"),
        (DINO.T, r"dino\.npy: .* each of the 300 vertices, but has shape \(5, 300\)"),
        (np.where(np.arange(300)[:, None] == 7, np.nan, DINO), "not finite at vertex 7"),
        (DINO * 1e300, "not finite at vertex 0"),
        (DINO.astype(str), "must be real numbers"),
        (DINO.astype(object), "pickled"),
        (b"1 2 3", r"dino\.npy: "),
    ],
    ids=range(8),
)
def test_a_bad_array_is_named(scan, content, message):
    (beside := scan.with_name("scan.dino.npy")).unlink()
    if isinstance(content, bytes):
        beside.write_bytes(content)
    elif content is not None:
        np.save(beside, content)
    with pytest.raises(DpfmError, match=message):
        vertex_data_of(toolkit.read_shape(scan), WIDTHS)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.extractor.vertex_data": {"sub/folder": 3}}, "should match pattern"),
        ({"model.extractor.vertex_data": {"normals": 3}}, "'normals' is taken"),
        ({"model.extractor.vertex_data": {"dino": 0}}, "greater than or equal to 1"),
        ({"model.vertex_data": {"dino": 5}}, "model.extractor.vertex_data"),
    ],
)
def test_a_bad_declaration_is_refused(settings, message):
    with pytest.raises(DpfmError, match=message):
        Network({"model": MODEL}, settings)


def test_files_and_arrays_match_alike_and_the_cache_notices_a_change(model, scan):
    matcher = Matcher(model)
    given = Shape(
        SHAPE.vertices,
        SHAPE.faces,
        vertex_data={"colours": COLOURS / 255, "dino": torch.tensor(DINO)},
    )
    first = matcher.match(scan, scan)
    np.testing.assert_array_equal(matcher.match(given, matcher.prepare(given)).fmap, first.fmap)
    first.save(saved := scan.with_name("match.npz"))
    np.testing.assert_array_equal(Match.load(saved, scan, scan).map, first.map)

    np.save(scan.with_name("scan.dino.npy"), DINO[::-1])
    assert not np.allclose(matcher.match(scan, scan).source_overlap, first.source_overlap)
    with pytest.raises(DpfmError, match=r"source: .* needs `colours`.* Shape\(vertices"):
        matcher.match((SHAPE.vertices, SHAPE.faces), given)


def test_a_batch_is_matched_again_when_the_data_changes(model, scan, capsys):
    (pairs := scan.with_name("pairs.tsv")).write_text(f"{scan}\t{scan}\n")

    def matched():
        command = ["match", "--pairs", pairs, "-m", model, "-o", scan.parent / "results", "--json"]
        assert main(list(map(str, command))) == 0
        return json.loads(capsys.readouterr().out)["matched"]

    assert [matched(), matched()] == [1, 0]
    np.save(scan.with_name("scan.dino.npy"), -DINO)
    assert [matched(), matched()] == [1, 0]


def test_the_data_follows_its_points_through_cuts_and_thinning(tmp_path):
    class Balls:
        data = {"number": np.ones(1500), "place": sphere(1500).vertices}  # noqa: RUF012

        def shape(self, name):
            return replace(sphere(1500), vertex_data=self.data)

    settings = {"data": "x", "model": MODEL, "losses": {"nce": 1}, "augment": {"crop": 1}}
    config = train_config(settings, "test")
    view = Views(Balls(), config, tmp_path, (), {"place": 3}).get("ball", 1)
    assert not view.present.all()
    thin = thinned(view, 50, np.random.default_rng(0))
    for each, surface in (view, view.surface), (thin, mirrored(thin.surface)):
        assert list(surface.vertex_data) == ["place"]
        expected = Balls.data["place"][each.anchors]
        np.testing.assert_allclose(surface.vertex_data["place"], expected, atol=0.12)

    plain = Views(Balls(), config, tmp_path, ())
    plain.get("ball", 1)
    Balls.data["place"] = -Balls.data["place"]
    assert Views(Balls(), config, tmp_path, ()).is_ready("ball", 1)
    assert not Views(Balls(), config, tmp_path, (), {"place": 3}).is_ready("ball", 1)


def test_made_pairs_keep_the_data_and_train_as_one_batch(tmp_path):
    for number in range(3):
        write_ply(tmp_path / f"pose{number}.ply", blob(300, 0.1 * number), COLOURS)
        np.save(tmp_path / f"pose{number}.dino.npy", DINO)
        np.save(tmp_path / f"pose{number}.landmarks.npy", DINO[:9])  # not for each vertex
    cuts = tmp_path / "cuts"
    assert main(["make-pairs", str(tmp_path), "-o", str(cuts), "--kind=cuts", "--count=3"]) == 0
    for part in (cuts / "shapes").glob("cuts*.off"):
        rows = np.loadtxt(next((cuts / "maps").glob(f"{part.stem}_*")), int)
        found = vertex_data_of(toolkit.read_shape(part), WIDTHS)
        np.testing.assert_allclose(found["colours"], COLOURS[rows] / 255, atol=1e-6)
        np.testing.assert_allclose(found["dino"], DINO[rows], atol=1e-6)

    config = {"model": MODEL, "losses": {"nce": 1}, "batch": 2, "stack": True}
    weights = []
    for steps in (1, 2):  # the second resumes
        train(cuts, tmp_path / "run", config=config, overrides=READING | {"steps": steps})
        weights.append(torch.load(tmp_path / "run/last.pt")["weights"])
    assert not torch.equal(*(each["extractor.from_data.1.weight"] for each in weights))
