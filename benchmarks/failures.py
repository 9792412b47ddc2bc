"""Counts a model's failures on generated pairs that no training has drawn. Needs the public data.

python benchmarks/failures.py [-m MODEL] [--rounds N]
"""

import argparse
import logging
import pickle
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from dpfm_core.evaluation.metrics import geodesic_errors
from dpfm_core.storage.files import atomic_file
from dpfm_core.toolkit import AnchoredShape
from dpfm_plugins.stream import ShapeStream
from dpfm_runtime import Matcher
from dpfm_runtime.results.match import warning_of
from workloads import SCRATCH, markdown, unpacked

SEED = 1000
UNSEEN = 10  # the first round that neither the judge nor the probe was fitted on
BAD = 8  # error
_LEAST_SHARED = 0.1  # of the source's vertices
_SAMPLES = 24
Group = tuple[dict[str, AnchoredShape], list[tuple[str, str]]]


def groups(number: int) -> Iterator[Group]:
    """The relatives of one round, with each pair in one direction. They are made only once."""
    stream = ShapeStream(SEED, unpacked("free"), unpacked("clothes"))
    for name, pairs in groupby(stream.round(number)[::2], lambda pair: pair[0].rpartition(":")[0]):
        listed, path = list(pairs), SCRATCH / "stream" / name.replace(":", "-")
        if not path.exists():
            shapes = {each: stream.anchored_shape(each) for each in sorted(set(np.ravel(listed)))}
            with atomic_file(path) as file:
                pickle.dump(shapes, file)
        shapes = pickle.loads(path.read_bytes())
        shared = {pair: shapes[pair[0]].truth(shapes[pair[1]]).source_overlap for pair in listed}
        yield shapes, [pair for pair in listed if shared[pair].mean() > _LEAST_SHARED]


def table(matcher: Matcher, rounds: int) -> str:
    found = defaultdict(list)
    for shapes, pairs in (group for number in range(rounds) for group in groups(UNSEEN + number)):
        prepared = {name: matcher.prepare(each.shape) for name, each in shapes.items()}
        for source, target in pairs:
            if shapes[target].shape.is_cloud:  # it has no paths to measure along
                continue
            match = matcher.match(prepared[source], prepared[target])
            true = shapes[source].truth(shapes[target]).map
            error = geodesic_errors(match.target, match.map, true, _SAMPLES).mean()
            for kind in source.partition(":")[0], "all":
                found[kind].append([error, warning_of(match) is not None, match.mirrored])
    rows: list[list[object]] = []
    for kind in sorted(found, key=lambda kind: kind == "all"):
        errors, warned, mirrored = np.array(found[kind]).T
        bad = errors > BAD
        figures = errors.mean(), np.median(errors), int(bad.sum()), int(warned[bad].sum())
        rows.append([kind, len(errors), *figures, int(mirrored.sum())])
    return markdown(
        ["kind", "pairs", "error", "median", f"over {BAD}", "of them warned", "mirrored"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-m", "--model")
    parser.add_argument("--rounds", type=int, default=2, help="of about 900 pairs")
    args = parser.parse_args()
    logging.getLogger("dpfm").setLevel(logging.ERROR)
    print(table(Matcher(args.model, "cpu"), args.rounds))
