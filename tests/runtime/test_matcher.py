import json
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dpfm_cli.main import main
from dpfm_core import Correspondence, DpfmError
from dpfm_core.config import GeometryConfig
from dpfm_core.data.examples import blob
from dpfm_core.data.partiality import submesh
from dpfm_core.evaluation.metrics import geodesic_errors, iou
from dpfm_core.formats import write_off
from dpfm_core.geometry.arrays import edge_graph, unit
from dpfm_core.geometry.mesh.triangles import Mesh
from dpfm_core.geometry.search.sampling import distances_from
from dpfm_core.matching.pipeline import Pipeline
from dpfm_core.preparation.discretise import discretise
from dpfm_core.training.api import checkpoint_of
from dpfm_plugins.refinements import Consistency, Fmap, ZoomOut
from dpfm_runtime import Matcher, models
from dpfm_runtime.demo import demo_pair

SCAN, BODY, TRUTH, PARTS = demo_pair()


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.fixture(scope="module")
def matcher():
    return Matcher(cache=False)


@pytest.fixture(scope="module")
def match(matcher):
    return matcher.match(SCAN, BODY)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_off("scan.off", SCAN)
    write_off("body.off", BODY)


def test_part_to_full(match):
    assert geodesic_errors(BODY, match.map, TRUTH.map).mean() < 4
    assert (match.source_overlap > 0.5).mean() > 0.95
    assert iou(match.target_overlap, TRUTH.target_overlap) > 85
    assert match.confidence > 0.5


@pytest.mark.parametrize("part", ["left hand", "right hand", "left foot", "right foot"])
def test_a_lone_limb_finds_its_own_side(matcher, part):
    tip = np.flatnonzero(part == PARTS)
    reach = distances_from(edge_graph(BODY.vertices, Mesh(BODY.vertices, BODY.faces).edges), tip)
    kept = reach.min(axis=0) < 0.2  # metres
    limb = submesh(BODY.vertices, BODY.faces, kept)
    found = matcher.match(limb, BODY)
    assert geodesic_errors(BODY, found.map, np.flatnonzero(kept)).mean() < 4
    assert found.confidence > 0.5


def test_full_to_part_is_nearly_the_inverse(matcher, match):
    back = matcher.match(BODY, SCAN)
    assert geodesic_errors(SCAN, back.map[match.map], np.arange(len(match.map))).mean() < 3
    assert iou(back.source_overlap, TRUTH.target_overlap) > 85


def test_the_lifted_map_has_no_blocks(match):
    assert len(np.unique(match.map)) > 2000  # there are only 1,000 working points


def test_the_fmap_takes_target_coefficients_to_the_sources(matcher, match):
    source, target = (matcher.prepare(each).discretised for each in (SCAN, BODY))
    k = len(match.fmap)
    on_source = (source.surface.evecs[:, :k] @ match.fmap[:, 1])[
        source.neighbours[source.from_user, 0]
    ]
    pulled = target.surface.evecs[target.neighbours[target.from_user[TRUTH.map], 0], 1]
    assert np.corrcoef(on_source, pulled)[0, 1] > 0.9


@pytest.mark.parametrize("name", ["human", "general"])
def test_the_shipped_checkpoint_is_the_shipped_bundle(name):
    pytest.importorskip("torch")
    maps = (Matcher(each).match(SCAN, BODY).map for each in (name, checkpoint_of(name)))
    assert np.equal(*maps).mean() > 0.98


def test_the_cache_changes_nothing_and_saves_the_work(match, tmp_path, monkeypatch):
    monkeypatch.setenv("DPFM_CACHE_DIR", str(tmp_path))
    Matcher().match(SCAN, BODY)
    monkeypatch.setattr("dpfm_core.matching.pipeline.discretise", None)
    np.testing.assert_array_equal(Matcher().match(SCAN, BODY).map, match.map)


def test_one_matcher_serves_many_threads(matcher, match):
    template = matcher.prepare(BODY)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: matcher.match(SCAN, template), range(6)):
            np.testing.assert_array_equal(found.map, match.map)


def test_a_shape_that_is_no_person_draws_a_warning(matcher, caplog):
    assert matcher.match(blob(2000), BODY).confidence < 0.5
    assert "probably wrong" in caplog.text


def test_an_unknown_model_lists_the_built_in_ones():
    with pytest.raises(DpfmError, match=r"humna.*human"):
        Matcher("humna")


@pytest.mark.parametrize("refinement", [Consistency(), ZoomOut()])
def test_refinements_mend_a_stray_patch(refinement):
    surface = discretise(BODY, GeometryConfig(resolution=500)).surface
    points = np.arange(500)
    features = np.column_stack([surface.xyz, np.full(500, 0.5)]).astype(np.float32)
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    stray = np.argsort(np.linalg.norm(surface.xyz - surface.xyz[40], axis=1))[:8]
    wrong = np.where(np.isin(points, stray), 0, points)
    # The patch looks a little more like point 0 than like its own place.
    confused = np.where((wrong != points)[:, None], 0.45 * features + 0.55 * features[0], features)
    before = Correspondence(wrong, np.eye(20), confused, features, np.ones(500), np.ones(500))
    after = refinement(surface, surface, replace(before))
    errors = [
        np.linalg.norm(surface.xyz[each.map] - surface.xyz, axis=1)[stray].mean()
        for each in (before, after)
    ]
    assert errors[1] < 0.35 * errors[0]


@pytest.mark.parametrize("prior", [0, 1])
def test_the_fmap_refinement_evens_out_noisy_features(prior):
    surface = discretise(BODY, GeometryConfig(resolution=500)).surface
    places = np.column_stack([surface.xyz, np.full(500, 0.5)]).astype(np.float32)
    noisy = unit(places + np.random.default_rng(0).normal(0, 0.02, places.shape).astype(np.float32))
    found = (noisy @ unit(places).T).argmax(axis=1)
    before = Correspondence(found, np.eye(20), noisy, unit(places), np.ones(500), np.ones(500))
    after = Fmap(prior=prior)(surface, surface, before)
    misses = [(each.map != np.arange(500)).mean() for each in (before, after)]
    assert misses[1] < 0.5 * misses[0]
    np.testing.assert_allclose(np.linalg.norm(after.source_features, axis=1), 1, rtol=1e-5)


def test_the_networks_fmap_moves_the_point_map():
    surface = discretise(BODY, GeometryConfig(resolution=500)).surface
    blank, points = np.ones((500, 1), np.float32), np.arange(500)
    right = Correspondence(points, np.eye(20), blank, blank, np.ones(500), np.ones(500))
    wrong = replace(right, fmap=np.eye(20)[::-1])
    assert (Fmap(prior=1)(surface, surface, right).map == points).all()
    assert (Fmap(prior=0)(surface, surface, wrong).map == points).all()
    assert (Fmap(prior=1)(surface, surface, wrong).map != points).mean() > 0.1


def test_matching_never_imports_torch(files):
    script = (
        "import sys; from dpfm_cli.main import main; "
        "assert main(['match', 'scan.off', 'body.off', '-o', 'a.npz']) == 0; "
        "assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_without_an_output_nothing_is_replaced(files, capsys):
    Path("scan_body.npz").write_text("mine")
    assert main(["match", "scan.off", "body.off"]) == 0
    assert "scan_body-2.npz, scan_body-2.html" in capsys.readouterr().out
    assert Path("scan_body.npz").read_text() == "mine"
    assert len(np.load("scan_body-2.npz")["map"]) == len(SCAN.vertices)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["scan.off"], "SOURCE and TARGET"),
        (["scan.off", "gone.off", "-o", "a.npz"], "gone.off"),
        (["scan.off", "body.off", "-o", "a.txt"], "unknown output format"),
        (["scan.off", "body.off", "-o", "scan.off/a.npz"], "cannot write"),
        (["scan.off", "body.off", "-m", "scan.off"], "not a checkpoint"),
        (["scan.off", "body.off", "-m", "."], "not a bundle"),
        (["--pairs", "pairs.tsv"], "-o DIR"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_2(files, capsys, arguments, cause):
    assert main(["match", *arguments]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert names_in(".") == ["body.off", "scan.off"]


def test_a_zipped_bundle_is_the_same_model_and_other_archives_are_named(tmp_path):
    folder, pair = models.locate("human"), (blob(300, 0.2), blob(300))
    archive = shutil.make_archive(tmp_path / "bundle", "zip", folder.parent, folder.name)
    packed, plain = (Matcher(each).match(*pair) for each in (archive, folder))
    assert np.array_equal(packed.map, plain.map) and packed.recipe == plain.recipe
    with pytest.raises(DpfmError, match="unpack it"):
        Matcher(shutil.make_archive(tmp_path / "bundle", "tar", folder))
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as bomb:
        bomb.writestr("manifest.json", bytes(2**26 + 1))
    with pytest.raises(DpfmError, match="may expand too far"):
        Matcher(tmp_path / "bomb.zip")


def test_a_list_prepares_each_shape_once_goes_past_a_bad_file_and_resumes(
    files, capsys, monkeypatch
):
    prepared, prepare = [], Pipeline.prepare
    monkeypatch.setattr(
        Pipeline, "prepare", lambda s, *a: prepared.append(a[0].name) or prepare(s, *a)
    )
    Path("bad.off").write_text("OFF\n9 9 0\n")
    Path("pairs.tsv").write_text("scan.off\tbody.off\nbad.off\tbody.off\nbody.off\tscan.off\n")
    command = ["match", "--pairs", "pairs.tsv", "-o", "out", "--json"]
    assert main(command) == 2
    output = capsys.readouterr()
    assert "failed: bad.off" in output.err
    assert json.loads(output.out)["matched"] == 2
    assert sorted(prepared) == ["body.off", "scan.off"]
    write_off("bad.off", SCAN)
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out).items() >= {"matched": 1, "skipped": 2}.items()
    assert names_in("out") == [".dpfm", "bad_body.npz", "body_scan.npz", "scan_body.npz"]


def test_two_pairs_may_not_share_an_output(files, capsys):
    Path("pairs.tsv").write_text("scan.off\tbody.off\nother/scan.ply\tbody.off\n")
    assert main(["match", "--pairs", "pairs.tsv", "-o", "out"]) == 2
    assert "would both write" in capsys.readouterr().err


def test_the_demo_runs_twice_and_its_hints_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["error"] < 4
    assert main(["demo"]) == 0
    hints = [
        line.split()[1:]
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("  dpfm")
    ]
    assert [main(hint) for hint in hints] == [0, 0]
