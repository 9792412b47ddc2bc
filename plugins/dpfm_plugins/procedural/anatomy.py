"""Plans of parts of bodies: hands, heads, bones and skulls."""

import numpy as np
from numpy.random import Generator

from dpfm_plugins.procedural.plan import ROOT, Plan, Solid, X, Y, Z, arc, log_uniform, towards


def hand(rng: Generator, three_fingers: float = 0.15) -> Plan:
    """As a modeller might build one, with or without a wrist."""
    u = rng.uniform
    plan = Plan(blend=u(0.015, 0.04), variation=0.5, roughness=u(0, 1))
    width, fingers = u(0.22, 0.32), 3 if rng.random() < three_fingers else 4
    solid: Solid = "drum" if rng.random() < 0.3 else "round"
    radii = width * np.array([u(0.7, 1), 1])
    length, depth = u(0.3, 0.42) + 0.22 * (solid == "drum"), u(0.28, 0.45)
    (palm,) = plan.chain(ROOT, 0 * X, [length * X], radii, depth=depth, solid=solid, part="palm")
    if rng.random() < 0.65:
        arm = log_uniform(rng, 0.15, 1.0)
        radii = width * np.array([0.62, 0.75])
        plan.chain(palm, -0.05 * X, [-arm * X], radii, 0.2, depth=0.7, part="wrist")
        plan.front = -arm if rng.random() < 0.5 else None
    thick, reach, fan = width / fingers * u(0.7, 0.95), u(0.45, 0.8), u(0.15, 0.4)
    for number, place in enumerate(np.linspace(1, -1, fingers)):
        curl = u(1.5, 3.6) if rng.random() < 0.22 else u(0, 0.7)
        steps = arc(-curl / 4, -curl, reach * (1 - 0.22 * (place - 0.25) ** 2), 3, fan * place)
        start = plan.at(palm) + place * (width - thick) * Y + 0.06 * (solid == "round") * X
        radii = thick * np.linspace(1, u(0.65, 0.9), 4)
        plan.chain(palm, start, steps, radii, (0.02, 0.2, 0.05), part=f"finger {number}")
    out, down = u(0.3, 1.3), u(0.1, 0.9)
    thumb = [
        towards(-down, reach * share, out * side)
        for share, side in ((0.45, 1.1), (0.3, 0.85), (0.25, 0.7))
    ]
    radii = thick * np.array([u(1.2, 1.9), 1.25, 1.05, 0.9])
    plan.chain(palm, 0.08 * X + 0.6 * width * Y, thumb, radii, 0.25, part="thumb")
    return plan


def head(rng: Generator) -> Plan:
    """A bust, a head or, open at the back, a face."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.06, 0.12), variation=0.35, roughness=0.4)
    width = u(0.36, 0.44)
    (skull,) = plan.chain(ROOT, [-0.12, 0, 0.18], [u(0.15, 0.26) * X], width, depth=u(0.95, 1.1))
    radii = [width * u(0.8, 0.92), width * u(0.5, 0.7)]
    (face,) = plan.chain(skull, [0.15, 0, 0], [towards(u(-1.5, -1.25), u(0.22, 0.34))], radii)
    front = 0.15 + radii[0]
    chin = [[u(0.25, 0.36), 0, -u(0.25, 0.36)]]
    plan.chain(skull, [0.05, 0, -0.15], chin, [0.25, u(0.08, 0.14)], (0.02, 0.14, 0.04))
    nose = [towards(u(-1.2, -0.8), u(0.17, 0.27))]
    (bridge,) = plan.chain(face, [front - 0.02, 0, 0.12], nose, [0.03, u(0.045, 0.07)], varies=2)
    plan.chain(bridge, plan.at(bridge) - 0.05 * X, [0.06 * Y], 0.035, twin=True)
    plan.chain(face, [front - 0.05, 0.04, 0.2], [[-0.08, 0.2, 0]], u(0.04, 0.08), 0.1, twin=True)
    cheek = [[-0.06, 0.06, 0.04]]
    plan.chain(face, [front - 0.17, 0.17, -0.1], cheek, u(0.08, 0.14), 0.2, twin=True, varies=3)
    socket = [front + 0.02, 0.13, 0.09]
    plan.chain(face, socket, [[-0.02, 0.07, 0]], u(0.04, 0.08), twin=True, carves=True)
    for height in -0.2, -0.28:
        lip = [front - 0.03 + 0.3 * (height + 0.2), 0, height]
        plan.chain(face, lip, [[-0.05, 0.1, 0]], [u(0.025, 0.045), 0.02], 0.25, twin=True, varies=3)
    if rng.random() < 0.45:
        plan.front = u(-0.05, 0.25)
        return plan
    ear = [[-0.05, u(0.02, 0.08), u(0.08, 0.16)]]
    plan.chain(skull, [0, width * 0.95, -0.05], ear, [0.02, 0.03], twin=True, depth=2.8, varies=2)
    steps = [towards(-1.75, u(0.3, 0.65))]
    (neck,) = plan.chain(skull, [-0.05, 0, -0.15], steps, u(0.2, 0.28), 0.2, solid="drum")
    if rng.random() < 0.4:
        shoulder = [[0, u(0.3, 0.7), -0.1]]
        plan.chain(neck, plan.at(neck) - 0.15 * Z, shoulder, [0.32, 0.22], twin=True)
    return plan


def long_bone(rng: Generator) -> Plan:
    """A bowed shaft with knobs at both ends, and sometimes a ball on a neck."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.04, 0.1), variation=0.35, roughness=0.6)
    thick = log_uniform(rng, 0.055, 0.14)
    radii = thick * np.array([u(1.2, 1.8), u(1, 1.2), 1, u(0.9, 1.1), u(1.05, 1.3), u(1.4, 2.1)])
    bow = rng.normal(0, 0.2) if rng.random() < 0.85 else u(0.7, 2)  # the latter is a rib
    steps = arc(-bow / 2, bow, u(1.5, 2), 5)
    shaft = plan.chain(
        ROOT,
        -X,
        steps,
        radii,
        (0.05, 0.015, 0.015),
        depth=u(0.7, 1.2, 5).cumsum() / np.arange(1, 6),
    )
    for bone, share, outward in (shaft[0], 0, -X), (shaft[-1], 1, X):
        end, turn, style = plan.at(bone, share), u(0, 2 * np.pi), rng.random()
        side, other = np.cos(turn) * Y + np.sin(turn) * Z, np.cos(turn) * Z - np.sin(turn) * Y
        if style < 0.4:
            neck = thick * u(1.5, 4) * (side + u(0.3, 1.2) * outward) / 1.2
            (stem,) = plan.chain(bone, end, [neck], [1.3 * thick, thick], 0.06, varies=1.5)
            plan.chain(stem, plan.at(stem), [0.1 * neck], thick * u(1.3, 1.8))
            plan.chain(
                bone, end - 0.5 * thick * side, [1.6 * thick * outward], thick * u(0.8, 1.3, 2)
            )
        elif style < 0.8:
            for sign in -1, 1:
                start = end + thick * (
                    sign * u(1.1, 1.7) * side + u(0.3, 0.9) * outward - 0.5 * other
                )
                plan.chain(
                    bone, start, [thick * u(1, 2.2) * other], thick * u(0.9, 1.4, 2), varies=1.5
                )
        else:
            plate = [thick * u(0.8, 1.5) * outward]
            plan.chain(bone, end, plate, thick * u(1.6, 2.8, 2), depth=u(0.5, 0.9), solid="drum")
        for _ in range(rng.integers(1, 4)):
            start = plan.skin(bone, abs(share - u(0, 0.7)), u(0, 2 * np.pi), 0.8)
            ridge = [thick * (rng.normal(0, 0.6, 3) + rng.normal(0, 1.2) * outward)]
            plan.chain(bone, start, ridge, thick * u(0.3, 0.7, 2), varies=2)
    return plan


def skull(rng: Generator) -> Plan:
    """A thin braincase with openings, a snout, arches and teeth."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.02, 0.05), variation=0.3)
    width, depth, wall = u(0.28, 0.42), u(0.65, 1.05), u(0.06, 0.085)
    back, case = np.array([-0.4, 0, 0]), [u(0.15, 0.45) * X]
    radii = width * np.array([1, u(0.65, 1)])
    (vault,) = plan.chain(ROOT, back, case, radii, depth=depth)
    length, nose, pitch = log_uniform(rng, 0.45, 1.15), u(0.09, 0.2), u(-0.45, 0)
    steps = arc(pitch, u(-0.3, 0.1), length, 2)
    widths = np.array([nose * u(1, 1.5), nose * u(1, 1.3), nose * u(0.6, 1)])
    start, tall = plan.at(vault), u(0.9, 1.5)
    brow, snout = plan.chain(vault, start, steps, widths, 0.02, depth=tall)
    root, end = plan.skin(vault, 0.8, u(1.6, 2.1), 0.9), plan.skin(snout, u(0, 0.3), 1.7, 0.8)
    way, bulge = (end - root) / 3, u(0.06, 0.22) * Y - u(0, 0.08) * Z
    plan.chain(
        vault, root, [way + bulge, way, way - bulge], u(0.018, 0.04), twin=True, depth=u(1, 2)
    )
    teeth = [length * u(0.2, 0.5) * X]
    plan.chain(brow, plan.skin(brow, 0.6, 2.6), teeth, u(0.03, 0.05), twin=True, depth=1.6)
    fang = arc(u(-1.5, -0.8), -0.9, u(0.12, 0.3), 2)
    plan.chain(
        snout, plan.skin(snout, 0.9, 2.6, 0.6), fang, [0.04, 0.03, 0.02], twin=True, varies=2
    )
    plan.chain(
        vault, plan.skin(vault, 0, 2.3, 0.9), [[0.1, -0.04, -0.02]], u(0.05, 0.12), twin=True
    )
    if rng.random() < 0.3:
        plan.chain(vault, plan.skin(vault, 0, 0, 0.9), [-u(0.1, 0.3) * X], 0.02, depth=4, varies=3)
    socket = [u(0.02, 0.15) * X + 0.1 * Y]
    plan.chain(
        brow, plan.skin(brow, u(0.5, 0.9), 1.1, 1.3), socket, u(0.06, 0.12), twin=True, carves=True
    )
    if rng.random() < 0.75:
        inner = radii - wall
        plan.chain(vault, back, case, inner, depth=(width * depth - wall) / inner[0], carves=True)
        plan.chain(vault, back, [towards(u(3.2, 4.2), 1.3 * width)], u(0.08, 0.14), carves=True)
        airway = [*steps, steps[1] / 2]
        plan.chain(
            vault, start, airway, np.append(widths, nose) * u(0.4, 0.6), depth=tall, carves=True
        )
        for _ in range(rng.integers(1, 5)):
            bone, share = rng.choice([vault, brow, snout]), u()
            spot = plan.skin(bone, share, u(1.2, 2.9))
            plan.chain(bone, spot, [u(0.01, 0.15) * X], u(0.035, 0.07), twin=True, carves=True)
    return plan


def lump(rng: Generator) -> Plan:
    """Knobs, blades and holes on a core: vertebrae, hip bones, teeth, shells and stones."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.04, 0.12), variation=0.35)
    symmetric = rng.random() < 0.5
    steps = [towards(u(-0.5, 0.5), u(0.15, 0.6)) for _ in range(2)]
    bones = plan.chain(
        ROOT, -0.4 * X, steps, u(0.1, 0.35, 3), 0.02, depth=log_uniform(rng, 0.3, 1.4)
    )
    for _ in range(rng.integers(3, 8)):
        bone, blade = rng.choice(bones), rng.random() < 0.35
        start = plan.skin(bone, u(), u(0, 2 * np.pi), 0.7)
        steps = list(rng.normal(0, 0.12, (2, 3)) + rng.normal(0, 0.12, 3))
        radii, depth = (u(0.08, 0.28, 3), u(0.12, 0.3)) if blade else (u(0.04, 0.15, 3), 1)
        bones += plan.chain(
            bone, start, steps, radii, 0.03, twin=symmetric, depth=depth, across=rng.normal(size=3)
        )
    for _ in range(rng.integers(3)):
        bone = rng.choice(bones[:2])
        start = plan.skin(bone, u(), u(0, 2 * np.pi), 1.1)
        size = plan.radius(bone, 0.5) * u(0.4, 0.8)
        plan.chain(bone, start, [rng.normal(0, 0.1, 3)], size, twin=symmetric, carves=True)
    return plan
