from pathlib import Path

import numpy as np

import dpfm_runtime
from dpfm_core.toolkit import read_rig
from dpfm_plugins.bodies.pose import skinned
from dpfm_plugins.real.rigs import named_keys, restless_pose


def test_a_pose_without_unrest_is_the_clips_nearest_key():
    rig = read_rig(Path(dpfm_runtime.__file__).with_name("demo_rig.glb"))
    pose = restless_pose(rig, named_keys(rig)[0], 0.26, 0, np.random.default_rng(0))
    true = rig.posed(rig.clips[0], 0.25 * rig.clips[0].duration)
    assert np.allclose(skinned(rig.vertices, rig.weights, pose), true, atol=1e-5)
