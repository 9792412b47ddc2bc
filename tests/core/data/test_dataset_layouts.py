import gzip
import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from dpfm_core import DpfmError, Shape, hookimpl, register
from dpfm_core.config import Choice
from dpfm_core.data.datasets import check_dataset, open_dataset
from dpfm_core.data.examples import blob
from dpfm_core.data.partiality import submesh
from dpfm_core.formats import write_off
from dpfm_core.plugin.registry import registry
from dpfm_core.toolkit import truth_from_map

N = 162  # vertices of sphere()
SAME = np.arange(N)


def opened(path, **options):
    return open_dataset(Choice(name="auto", path=path, **options))


def cap(shape):
    kept = shape.vertices[:, 2] > 0.01
    return Shape(*submesh(shape.vertices, shape.faces, kept)), kept


@pytest.mark.parametrize(("folder", "suffix", "base"), [("shapes", "map", 0), ("off", "vts", 1)])
def test_maps_with_underscores_in_names(fill, sphere, folder, suffix, base):
    matches = np.where(cap(sphere())[1], SAME, -1)
    rows = np.where(matches < 0, -1, matches + base)
    shapes = {f"{folder}/{name}.off": sphere() for name in ("a_1", "b_2")}
    dataset = opened(fill({**shapes, f"maps/a_1_b_2.{suffix}": rows}), index_base=base)
    assert dataset.pairs() == [("a_1", "b_2")]
    truth = pickle.loads(pickle.dumps(dataset)).truth("a_1", "b_2")
    assert np.array_equal(truth.map, matches)
    assert np.array_equal(truth.source_overlap, matches >= 0)
    assert np.array_equal(truth.target_overlap, matches >= 0)


def test_cp2p_states_the_target_overlap(fill, sphere):
    flags = np.arange(42) % 2
    rows = np.append(np.where(SAME < 9, 1, -1), flags)
    root = fill({"off/a.off": sphere(), "off/b.off": sphere(1), "maps/a_b.map": rows})
    truth = opened(root).truth("a", "b")
    assert np.array_equal(truth.map, rows[:N])
    assert np.array_equal(truth.target_overlap, flags)


@pytest.mark.parametrize("rows", [SAME[:-1], SAME + 1, SAME - 2, SAME / 2, np.tile(SAME, 2)])
def test_a_bad_map_is_named_before_work(fill, sphere, rows):
    shapes = {"shapes/a.off": sphere(), "shapes/b.off": sphere()}
    root = fill({**shapes, "maps/a_b.map": SAME, "maps/b_a.map": rows})
    with pytest.raises(DpfmError, match=r"b_a\.map"):
        check_dataset(opened(root))


@pytest.mark.parametrize(("name", "cause"), [("a_x", "not SOURCE_TARGET"), ("a_b_c", "could mean")])
def test_a_map_name_must_give_one_pair(fill, sphere, name, cause):
    shapes = {f"shapes/{each}.off": sphere() for each in ("a", "a_b", "b_c", "c")}
    with pytest.raises(DpfmError, match=cause):
        opened(fill({**shapes, f"maps/{name}.map": SAME})).pairs()


@pytest.mark.parametrize("subset", ["cuts", "holes"])
@pytest.mark.parametrize("barycentric", [True, False])
def test_both_shrec16_layouts(fill, sphere, subset, barycentric):
    whole = sphere()
    part, kept = cap(whole)
    name = f"{subset}_cat_shape_1"
    if barycentric:
        slot = np.unique(whole.faces, return_index=True)[1][kept]
        rows = np.column_stack([slot // 3 + 1, 0.1 + 0.7 * np.eye(3)[slot % 3]])
        files = {f"{subset}/{name}.off": part, f"{subset}/{name}.baryc_gt": rows}
        root = fill({**files, "null/cat.off": whole})
    else:
        files = {f"{subset}/off/{name}.off": part, f"{subset}/corres/{name}.vts": SAME[kept] + 1}
        root = fill({**files, "null/off/cat.off": whole})
    for dataset in (opened(root), opened(root / subset)):
        assert dataset.pairs() == [(name, "cat")]
        assert np.array_equal(dataset.truth(name, "cat").map, SAME[kept])
        assert np.array_equal(dataset.truth(name, "cat").target_overlap, kept)


def test_faust_vertices_without_a_label_are_unknown_but_present(fill, sphere):
    shapes = {"off/a.off": sphere(), "off/b.off": sphere(1)}
    truth = opened(fill({**shapes, "corres/a.vts": [3, 1], "corres/b.vts": [7, 42]})).truth(
        "a", "b"
    )
    assert truth.map.tolist() == [41, -1, 6] + [-1] * (N - 3)
    assert truth.source_overlap.all()
    assert truth.target_overlap.all()


def test_own_folder_is_labelled_only_with_one_connectivity(fill, sphere):
    root = fill({"a.off": sphere(), "b.OFF": sphere()})
    assert np.array_equal(opened(root).truth("a", "b").map, SAME)
    assert check_dataset(opened(root))
    fill({"c.off": sphere(1)})
    assert not check_dataset(opened(root))
    with pytest.raises(DpfmError, match=r"c\.off.*differ"):
        check_dataset(open_dataset(Choice(name="registered", path=root)))


def test_selection(fill, sphere):
    root = fill({f"{name}.off": sphere(0) for name in ("cow1", "cow2", "dog1", "fox1")})
    everything = opened(root).pairs()
    assert len(everything) == 6
    assert opened(root, include="cow*", both_ways=True).pairs() == [
        ("cow1", "cow2"),
        ("cow2", "cow1"),
    ]
    split = opened(root, exclude=["fox*"]).pairs() + opened(root, involving="fox*").pairs()
    assert sorted(split) == everything
    assert opened(root, max_pairs=2).pairs() == everything[::3]
    with pytest.raises(DpfmError, match="names like cow1"):
        opened(root, include="cat*").pairs()


def test_an_unknown_layout_lists_the_known_ones(tmp_path):
    (tmp_path / "train").mkdir()
    with pytest.raises(DpfmError, match=r"faust, maps, registered, shrec16, unlabelled.*train"):
        open_dataset(tmp_path)


def test_an_added_layout_is_preferred_and_its_truth_is_checked(fill, sphere):
    @dataclass
    class Short:
        path: Path
        recognises = staticmethod(lambda path: True)

        def pairs(self):
            return [("a", "b")]

        def shape(self, name):
            return sphere()

        def truth(self, source, target):
            return replace(truth_from_map(sphere(), sphere(), SAME), map=SAME[1:])

    class Plugin:
        @hookimpl
        def dpfm_datasets(self):
            return {"short": Short}

    register(Plugin, "short")
    try:
        with pytest.raises(DpfmError, match="from a to b: map must be 162"):
            check_dataset(open_dataset(fill({"a.off": sphere(), "b.off": sphere()})))
    finally:
        registry.unregister("short")


@pytest.mark.parametrize(("source_level", "target_level"), [(2, 4), (3, 4), (4, 3)])
def test_target_overlap_is_the_region_at_any_resolution(sphere, source_level, target_level):
    part, target = cap(sphere(source_level))[0], sphere(target_level)
    matches = KDTree(target.vertices).query(part.vertices)[1]
    source = replace(part, vertices=1000 * part.vertices)
    overlap = truth_from_map(source, target, matches).target_overlap
    assert overlap[target.vertices[:, 2] > 0.33].all()
    assert not overlap[target.vertices[:, 2] < -0.05].any()


def test_the_public_cat(shared):
    dataset = open_dataset(shared / "data" / "cat")
    truth = dataset.truth(*dataset.pairs()[0])
    assert truth.target_overlap[truth.map].all()
    assert truth.target_overlap.sum() == pytest.approx(len(truth.map), rel=0.02)


def test_compressed_shapes_are_found_and_converted_copies_are_not(tmp_path):
    write_off(tmp_path / "a.off", blob(60))
    (tmp_path / "a.vtk").write_text("not read")
    (tmp_path / "b.off.gz").write_bytes(gzip.compress((tmp_path / "a.off").read_bytes()))
    dataset = open_dataset(tmp_path)
    assert dataset.pairs() == [("a", "b")]
    assert len(dataset.shape("b").vertices) == 60


def test_files_that_may_be_shapes_are_not_left_out_in_silence(tmp_path, caplog):
    for name in "a", "b":
        write_off(tmp_path / f"{name}.off", blob(100))
    for name in "a.tone.npy", "c.mat":
        (tmp_path / name).touch()
    assert opened(tmp_path).pairs()
    assert "left out c.mat; " in caplog.text
