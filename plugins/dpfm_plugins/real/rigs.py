"""Random poses of a rigged file, by clips that may come from another file."""

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from dpfm_core.toolkit import RiggedMesh

# For a node's name and one of its properties: the times of its keys, and their values.
Keys = dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]


def named_keys(rig: RiggedMesh) -> list[Keys]:
    """Of each clip."""
    return [
        {
            (rig.skeleton.names[node], kind): (track.times, track.values)
            for (node, kind), track in clip.tracks.items()
            if kind in rig.skeleton.rest
        }
        for clip in rig.clips
    ]


def restless_pose(
    rig: RiggedMesh, keys: Keys, moment: float, unrest: float, rng: Generator
) -> np.ndarray:
    """(nodes, 3, 4) from rest to the keys at a share of the way through a clip, with every joint
    then turned by about `unrest` radians."""
    names, local = rig.skeleton.names, {k: v.copy() for k, v in rig.skeleton.rest.items()}
    time = moment * max((times[-1] for times, _ in keys.values()), default=0)
    for (name, kind), (times, values) in keys.items():
        if name in names:
            local[kind][names.index(name)] = values[np.abs(times - time).argmin()]
    noise = Rotation.from_rotvec(rng.normal(0, unrest, (len(names), 3)))
    local["rotation"] = (Rotation.from_quat(local["rotation"]) * noise).as_quat()
    return rig.skeleton.motions(local)
