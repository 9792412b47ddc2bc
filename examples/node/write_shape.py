"""`write_shape.py SHAPE OUT.json` stores all that a built-in model's graphs read of one shape."""

import json
import sys
from pathlib import Path

from dpfm_core.toolkit import Landmarks, rings, working_surface

FIELDS = ["xyz", "normals", "mass", "evals", "evecs", "grad_x", "grad_y", "descriptors"]
FIELDS += ["samples", "sample_neighbours", "sample_weights"]

surface = working_surface(sys.argv[1]).surface
landmarks = Landmarks.of(surface)
arrays = {name: getattr(surface, name) for name in FIELDS} | {
    "rings": rings(surface),
    "landmarks": landmarks.points,
    "landmark_distances": landmarks.distances,
    "landmark_neighbours": landmarks.neighbours,
    "landmark_weights": landmarks.weights,
}
content = {
    name: {"type": array.dtype.name, "dims": array.shape, "data": array.ravel().tolist()}
    for name, array in arrays.items()
}
Path(sys.argv[2]).write_text(json.dumps(content))
