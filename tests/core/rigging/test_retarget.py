"""A rig on moved vertices, against the closed form of a bent limb."""

from dataclasses import replace

import numpy as np
import pytest
from limbs import FACES, POINTS, SHIN, bent, limb, overlay
from scipy.spatial.transform import Rotation

from dpfm_core.geometry.similarity import Similarity
from dpfm_core.rigging.carrying import carried_rig, fitted_rig, moved_rig
from dpfm_core.rigging.clips import Clip, Track

RIGID = (SHIN == 0) | (SHIN == 1)  # between, binding anew in a bent pose is not exact
ELSEWHERE = Similarity(Rotation.from_rotvec([0.2, 0.1, 0.2]).as_matrix(), 30.0, np.array([5, 6, 7]))


def miss(found, true):
    return np.linalg.norm(found - true, axis=1)[RIGID].max()


def played(rig, name, time=1.0):
    return rig.posed(next(each for each in rig.clips if each.name == name), time)


def knee_of(rig):
    return rig.skeleton.placed()[rig.skeleton.names.index("knee"), :3, 3]


def test_clips_keep_their_own_poses_on_a_mesh_in_another():
    rig = moved_rig(limb(), bent(POINTS, 25))
    assert np.allclose(knee_of(rig), [0, 1, 0], atol=0.005)
    assert miss(played(rig, "kick", 0.5), bent(POINTS, -30)) < 0.01
    assert miss(played(rig, "hop"), POINTS + np.array([0, 0.5, 0])) < 0.01  # it has no knee track
    swell = Rotation.from_euler("x", 25, degrees=True).apply([0, 0, 0.1])
    assert np.allclose(rig.morphs[0].offsets[-1], swell, atol=0.003)


@pytest.mark.parametrize("degrees", [0, -45])
def test_clips_play_in_the_new_coordinates_and_unit(degrees):
    rig, back = moved_rig(limb(), ELSEWHERE(bent(POINTS, degrees))), ELSEWHERE.inverse()
    assert miss(back(played(rig, "kick")), bent(POINTS, -60)) < 0.03
    assert miss(back(played(rig, "hop")), POINTS + np.array([0, 0.5, 0])) < 0.03
    assert np.linalg.norm(rig.morphs[0].offsets[-1]) == pytest.approx(3, rel=0.02)


def test_a_leaning_scan_plays_upright_on_its_own_ground():
    scan = 1000 * bent(POINTS, 40)[:, [0, 2, 1]] * [1, -1, 1] + [0, 0, 70]  # z is up
    found = played(moved_rig(limb(), scan), "hop", 0)
    assert np.allclose(found[-12:].mean(axis=0) - found[:12].mean(axis=0), [0, 0, 2000], atol=15)
    assert found[:, 2].min() == pytest.approx(70, abs=30)


def test_clips_take_the_new_proportions():
    longer = POINTS + np.outer(0.3 * POINTS[:, 1].clip(max=0.9) / 0.9, [0, 1, 0])
    rig = moved_rig(limb(), bent(longer, -30, knee=1.3))
    assert np.allclose(knee_of(rig), [0, 1.3, 0], atol=0.03)
    found = played(rig, "hop", 0)
    assert miss(found - found.mean(axis=0), longer - longer.mean(axis=0)) < 0.05


def test_a_foot_that_the_clips_place_on_its_own_stays_joined():
    """The shin is no child of the thigh, as in a rig with its inverse kinematics baked."""
    rig = limb()
    step = Track(np.array([0.0, 1]), np.array([[0, 0.01, 0], [0, 0.01, 0.005]]))
    skeleton = replace(rig.skeleton, parents=np.array([-1, 0, 0]))
    rig = replace(rig, skeleton=skeleton, clips=[Clip("step", {(2, "translation"): step})])
    rig = moved_rig(rig, POINTS + np.outer(SHIN, [0, 0, 0.3]))
    assert miss(played(rig, "step", 0), POINTS) < 0.02


def test_a_mirrored_fit_plays_the_mirror_image():
    rig, flip = limb(), np.array([-1, 1, 1])
    turns = Rotation.from_rotvec([[0, 0, 0], [0.3, 0.4, 0.5]]).as_quat()
    rig.clips[0].tracks[2, "rotation"] = Track(np.array([0.0, 1]), turns)
    mirrored = moved_rig(rig, POINTS * flip, mirrored=True)
    assert miss(played(mirrored, "kick"), played(rig, "kick") * flip) < 1e-3
    assert (np.linalg.det(mirrored.skeleton.placed()) > 0).all()


def test_vertices_without_a_position_and_points_without_faces():
    moved = bent(POINTS, 25)
    moved[0] = np.nan
    for faces in FACES, FACES[:0]:
        rig = moved_rig(replace(limb(), faces=faces), moved)
        assert np.allclose(knee_of(rig), [0, 1, 0], atol=0.02)


def test_the_surface_overrules_a_fit_that_has_slid():
    true = bent(POINTS, 25)
    slid = bent(POINTS + np.outer(0.06 * np.sin(POINTS[:, 1] * np.pi / 2), [0, 1, 0]), 25)
    assert np.linalg.norm(knee_of(moved_rig(limb(), slid)) - [0, 1, 0]) > 0.04
    for faces in FACES, FACES[:, ::-1]:
        rig = carried_rig(limb(), overlay(slid, true, faces))[0]
        assert miss(played(rig, "kick"), bent(POINTS, -60)) < 0.015
    own = fitted_rig(limb(), overlay(slid, true))
    assert np.array_equal(own.vertices, slid)
    assert np.linalg.norm(knee_of(own) - [0, 1, 0]) < 0.03


def test_a_frame_of_a_clip_overrules_a_fit_that_has_the_wrong_twist():
    def twisted(degrees):
        turned = Rotation.from_euler("y", degrees, degrees=True).apply(POINTS)
        return POINTS + SHIN[:, None] * (turned - POINTS)

    rig, turns = limb(), Rotation.from_euler("y", [[110], [120]], degrees=True).as_quat()
    rig.clips.append(Clip("twist", {(2, "rotation"): Track(np.array([0, 0.1]), turns)}))
    rig = carried_rig(rig, overlay(twisted(40), twisted(120)))[0]
    assert miss(played(rig, "kick", 0.2), bent(POINTS, -12)) < 0.01


def test_bones_grow_where_the_surface_demands_it():
    grown = POINTS + 0.2 * SHIN[:, None] * (POINTS - [0, 1, 0])
    slid = grown + np.outer(0.05 * np.sin(POINTS[:, 1] * np.pi / 2), [0, 1, 0])
    assert np.allclose(knee_of(carried_rig(limb(), overlay(slid, grown))[0]), [0, 1, 0], atol=0.02)
