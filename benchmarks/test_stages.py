"""Each stage of the built-in model, on one thread. Stages of one shape run on the larger."""

from dataclasses import replace

import pytest
from threadpoolctl import threadpool_limits

from dpfm_core import Correspondence
from dpfm_core.formats import read_shape, write_off
from dpfm_core.geometry.arrays import unit
from dpfm_core.geometry.spectral.basis import eigenbasis
from dpfm_core.geometry.spectral.laplacian import laplacian
from dpfm_core.matching.bend import Bend
from dpfm_core.matching.confidence import calibrated
from dpfm_core.matching.lift import Landing, lift_map, places_by_features
from dpfm_core.preparation.clean import clean
from dpfm_core.preparation.resample import resample
from dpfm_plugins.refinements import REFINEMENTS
from dpfm_runtime import models

STAGES = [
    *("read OFF", "clean", "resample", "eigenbasis", "gradients", "descriptors", "extractor"),
    *("search tree", "head", "point map", "consistency", "fmap", "zoomout", "bend"),
    *("confidence", "match graph", "lift"),
]


@pytest.fixture(scope="module")
def stages(pair, tmp_path_factory):
    path = tmp_path_factory.mktemp("stages") / "target.off"
    write_off(path, pair[1])
    pipeline = models.pipeline("human")
    backend, geometry = pipeline.backend, pipeline.config.geometry
    source_cells, target_cells = map(pipeline.discretise, pair)
    source, target, mesh = source_cells.surface, target_cells.surface, clean(pair[1]).mesh
    stiffness = laplacian(target.edges, target.edge_weights, len(target.xyz))
    encodings, landing = (backend.encode(source), backend.encode(target)), Landing(target_cells)
    output = backend.head(*encodings)
    features = unit(output.source_refined), unit(output.target_refined)
    overlaps = output.source_overlap, output.target_overlap
    match = Correspondence(backend.nearest(*features), output.fmap, *features, *overlaps)
    works = [
        lambda: read_shape(path),
        lambda: clean(pair[1]),
        lambda: resample(mesh.moved(mesh.vertices), geometry.resolution),
        lambda: eigenbasis(stiffness, target.mass, geometry.eigenpairs),
        lambda: replace(target).grad_x,
        lambda: replace(target).descriptors,
        lambda: backend.encode(target),
        lambda: Landing(target_cells),
        lambda: backend.head(*encodings),
        lambda: backend.nearest(*features),
        lambda: REFINEMENTS["consistency"]()(source, target, match),
        lambda: REFINEMENTS["fmap"]()(source, target, match),
        lambda: REFINEMENTS["zoomout"]()(source, target, match),
        lambda: Bend()(source, target, match),
        lambda: calibrated(source, target, match, pipeline.config),
        lambda: backend.match_graph.run([encodings]),
        lambda: lift_map(source_cells, landing, places_by_features(landing, match.map, *features)),
    ]
    return dict(zip(STAGES, works, strict=True))


@pytest.mark.parametrize("stage", STAGES)
def test_stage(measure, stages, stage):
    with threadpool_limits(1):
        assert measure("stages of `human`, one thread", stages[stage]) is not None
