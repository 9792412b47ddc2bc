"""The error of `human` after changes to the source file that should not matter. Needs FAUST."""

import logging

import numpy as np
from scipy.spatial.transform import Rotation

from dpfm_core import Shape
from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_core.geometry.mesh.triangles import Mesh, split_long_edges
from dpfm_runtime import Matcher
from workloads import markdown, public_set


def _changed(shape: Shape, change: str, rng: np.random.Generator) -> tuple[Shape, np.ndarray]:
    """The new shape, and the new number of each old vertex."""
    vertices, faces, place = shape.vertices, shape.faces, np.arange(len(shape.vertices))
    if change == "rotated":
        vertices = Rotation.random(rng=rng).apply(vertices)
    elif change == "unit x 1000":
        vertices = 1000 * vertices
    elif change == "shuffled":
        place = rng.permutation(place)
        vertices, faces = vertices[np.argsort(place)], place[faces]
    elif change == "subdivided":
        mesh = Mesh(vertices, faces)
        fine = split_long_edges(mesh, 0, len(vertices) + len(mesh.edges))
        vertices, faces = fine.vertices, fine.faces
    return Shape(vertices, faces), place


def invariance() -> str:
    """The source file is changed; errors are on its original vertices."""
    matcher, rng = Matcher("human", device="cpu", cache=False), np.random.default_rng(0)
    changes = ["as it is", "rotated", "unit x 1000", "shuffled", "subdivided"]
    rows: list[list[object]] = []
    for kind in "whole", "cuts", "holes", "part-to-part":
        dataset, errors = public_set(f"faust-{kind}"), []
        for pair in dataset.pairs():
            source, target = dataset.shape(pair[0]), matcher.prepare(dataset.shape(pair[1]))
            truth = dataset.truth(*pair).map
            versions = (_changed(source, change, rng) for change in changes)
            maps = (matcher.match(shape, target).map[place] for shape, place in versions)
            errors.append([geodesic_errors(target.shape, each, truth, 200).mean() for each in maps])
        rows.append([f"FAUST {kind}", *map(float, np.mean(errors, axis=0))])
    return markdown(["data", *changes], rows)


if __name__ == "__main__":
    logging.getLogger("dpfm").setLevel(logging.ERROR)
    print(invariance())
