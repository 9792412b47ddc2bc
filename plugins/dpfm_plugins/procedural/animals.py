"""Plans of animals. The ranges are wider than nature's, so that real animals fall inside them."""

import numpy as np
from numpy.random import Generator

from dpfm_plugins.procedural.plan import ROOT, Plan, X, Y, Z, arc, log_uniform, towards

DOWN = -np.pi / 2
# Typical turns in radians: about the bone, about its sideways axis, and about the third.
_SPINE = (0.08, 0.15, 0.15)
_NECK = (0.15, 0.3, 0.3)
_LEG = (0.08, 0.5, 0.1)
_ARM = (0.35, 0.55, 0.5)
_TAIL = (0.1, 0.3, 0.3)
_OPTIONAL = 2.5  # ears, horns and tails differ far more than trunks do


def quadruped(rng: Generator, centaurs: float = 0.07) -> Plan:
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.03, 0.09))
    width, depth = u(0.11, 0.27), u(1.0, 1.5)
    belly = np.array([0.9, u(0.8, 1.1), u(0.85, 1.2), u(0.95, 1.15), u(0.8, 1.0)])
    back = arc(u(-0.2, 0.15), u(-0.25, 0.3), u(0.7, 1.0), 4)
    spine = plan.chain(ROOT, -0.45 * X, back, width * belly, _SPINE, depth=depth, part="trunk")
    if rng.random() < 0.15:  # a hump
        bone = rng.choice(spine[1:])
        plan.chain(bone, plan.skin(bone, 0, 0, 0.7), [0.1 * X], width * u(0.5, 0.8), varies=2)
    if rng.random() < centaurs:
        _upper_body(plan, spine[-1], plan.at(spine[-1]) + width * (Z + X) / 2, 0.8, rng)
    else:
        thick = min(width * u(0.45, 0.85), 0.17)
        steps = arc(u(-0.2, 1.1), u(-0.4, 0.4), log_uniform(rng, 0.15, 0.6), 2)
        if rng.random() < 0.06:
            steps, thick = arc(u(0, 1.1), u(0, 1), u(0.6, 1), 2), thick * 0.7
        radii = [width * u(0.65, 0.9), thick, thick * u(0.7, 1)]
        start = plan.skin(spine[-1], 1, 0, u(0, 0.35))
        neck = plan.chain(
            spine[-1], start, steps, radii, _NECK, depth=u(1, 1.5), varies=1.3, part="neck"
        )
        _muzzled_head(plan, neck[-1], max(radii[2] * u(1, 1.4), 0.07), rng)
    if rng.random() < 0.94:
        _tail(plan, spine[0], log_uniform(rng, 0.15, 1.1), u(0.018, 0.05), rng)
    length, slender = width * depth + u(0.22, 0.75), width * u(0.17, 0.38)
    paw = u(0, 1)  # from a hoof to a long foot
    for bone, share, crook, top in (spine[0], 0, 1.0, u(0.55, 0.8)), (spine[-1], 0.8, -0.4, 0.5):
        zigzag = u(0.15, 0.55) * crook
        steps = [
            towards(DOWN + zigzag, length * u(0.33, 0.42), u(0, 0.12)),
            towards(DOWN - zigzag * (1.4 if crook > 0 else 0.2), length * u(0.3, 0.38)),
            towards(DOWN + u(0, 0.2), length * u(0.2, 0.3)),
            towards(-1.0 + 0.9 * paw, u(0.04, 0.08) + 0.05 * paw),
        ]
        thin = max(slender, 0.026)
        radii = [
            width * top * 0.85,
            thin * u(1.3, 1.9),
            thin * u(1, 1.2),
            thin * 0.9,
            thin * u(1, 1.4),
        ]
        start = plan.at(bone, share) + max(width * u(0.5, 0.7), radii[1] + 0.035) * Y
        depths = [u(1.2, 1.7), u(1, 1.4), u(1, 1.2), u(0.75, 1)]
        plan.chain(
            bone,
            start,
            steps,
            radii,
            _LEG,
            twin=True,
            depth=depths,
            part="hind" if crook > 0 else "fore",
        )
    return plan


def _muzzled_head(plan: Plan, neck: int, size: float, rng: Generator) -> None:
    u, pitch = rng.uniform, rng.uniform(-1, 0.1)
    steps = [towards(pitch, size * u(0.5, 1.1)), towards(pitch - u(0, 0.2), size * u(0.6, 2))]
    radii = size * np.array([1, u(0.7, 0.95), u(0.35, 0.7)])
    (skull,) = plan.chain(
        neck, plan.at(neck), steps[:1], radii[:2], _NECK, depth=u(0.9, 1.3), part="skull"
    )
    (snout,) = plan.chain(skull, plan.at(skull), steps[1:], radii[1:], varies=1.6, part="snout")
    if rng.random() < 0.3:  # an open jaw
        jaw = [towards(pitch - u(0.3, 0.7), float(np.linalg.norm(steps[1])) + size / 2)]
        start = plan.skin(skull, 0.7, np.pi, 0.6)
        plan.chain(skull, start, jaw, radii[1:] * 0.65, (0, 0.12, 0), depth=0.6)
    if rng.random() < 0.07:  # a trunk
        trunk = arc(pitch - 0.4, u(-0.8, 0.8), u(0.3, 0.8), 4)
        plan.chain(snout, plan.at(snout), trunk, np.linspace(radii[2], 0.025, 5), _TAIL)
    if rng.random() < 0.93:
        big = 2.5 if rng.random() < 0.1 else 1
        ear = [towards(u(1, 2.6), big * size * u(0.4, 1.1), u(0.1, 1.3))]
        start = plan.skin(skull, u(0, 0.4), u(0.5, 1), 0.9)
        radii = big * size * u(0.25, 0.45) * np.array([1, u(0.4, 1)])
        plan.chain(
            skull, start, ear, radii, 0.25, twin=True, depth=0.5, varies=_OPTIONAL, part="ear"
        )
    if rng.random() < 0.18:  # horns or tusks
        horn = arc(u(-0.8, 2), u(-1.2, 1.2), u(0.12, 0.45), 3, u(0.2, 1))
        start = plan.skin(skull, u(0.3, 1), u(0.4, 1.5), 0.8)
        plan.chain(skull, start, horn, np.linspace(0.03, 0.012, 4), twin=True, varies=_OPTIONAL)


def _tail(plan: Plan, bone: int, length: float, thick: float, rng: Generator) -> None:
    u, links = rng.uniform, 2 + int(4 * length)
    pitch = u(2.7, 3.6) if length > 0.6 else u(2.7, 4.1)
    profile = np.interp(np.linspace(0, 2, links + 1), [0, 1, 2], [1.2, u(0.7, 1.5), u(0.5, 1.3)])
    start = plan.at(bone, 0) + plan.radius(bone, 0) * (u(0.3, 0.7) * Z - 0.8 * X)
    steps = arc(pitch, u(-0.5, 0.6), length, links)
    plan.chain(bone, start, steps, thick * profile, _TAIL, varies=_OPTIONAL, part="tail")


def _upper_body(
    plan: Plan, parent: int, start: np.ndarray, size: float, rng: Generator
) -> list[int]:
    """An upright trunk with a head and arms, from an ape's to a toy's."""
    u = rng.uniform
    width, toy = size * u(0.14, 0.27), rng.random() < 0.45
    steps = arc(-DOWN - u(0, 0.4), u(-0.2, 0.2), size * u(0.25, 0.6), 3)
    radii = width * u(0.8, 1.15, 4)
    spine = plan.chain(parent, start, steps, radii, (0.15, 0.15, 0.1), depth=u(0.6, 1.05))
    head = size * (u(0.17, 0.34) if toy else u(0.09, 0.14))
    rise = [towards(u(1, 1.6), radii[-1] * 0.8 + head * u(0.6, 1.1))]
    (neck,) = plan.chain(spine[-1], plan.at(spine[-1]), rise, head * u(0.45, 0.7), 0.15)
    if rng.random() < 0.4:
        _muzzled_head(plan, neck, head * 0.85, rng)
    else:
        (skull,) = plan.chain(neck, plan.at(neck), [0.2 * head * Z], head, 0.2, depth=u(0.8, 1.15))
        nose = [head * u(0.3, 0.6) * X]
        plan.chain(skull, plan.at(skull, 0) + 0.55 * head * X, nose, head * u(0.15, 0.45))
        if toy:
            ear, side = head * u(0.3, 0.9), u(0.3, 1.5)
            base = plan.at(skull) + towards(-DOWN, head + 0.4 * ear, side)
            step = [towards(-DOWN, ear * u(0.2, 1.2), side)]
            plan.chain(
                skull, base, step, ear * u(0.15, 0.3), 0.15, twin=True, depth=u(2.5, 4.5), across=X
            )
    reach, thick, lift = size * u(0.35, 0.95), size * u(0.04, 0.075), u(0.7, 1.5)
    steps = [
        towards(DOWN + bend, reach * share, lift)
        for bend, share in ((0, 0.45), (0.5, 0.38), (0.6, 0.17))
    ]
    radii = thick * np.array([u(1.1, 1.6), 1, u(0.7, 1), u(0.8, 1.3)])
    shoulder = plan.at(spine[-1], 0.8) + 0.8 * width * Y
    arm = plan.chain(
        spine[-1], shoulder, steps, radii, _ARM, twin=True, depth=[1, 1, 0.6], across=X
    )
    if rng.random() < 0.5:
        plan.chain(arm[-1], plan.at(arm[-1], 0.3), [towards(-0.3, 2 * thick)], thick * 0.4, 0.3)
    return spine


def biped(rng: Generator) -> Plan:
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.02, 0.07))
    hips = _upper_body(plan, ROOT, np.zeros(3), 1, rng)[0]
    width, length, thick, crook = plan.radius(hips, 0), u(0.15, 1), u(0.045, 0.11), u(0, 0.4)
    steps = [
        towards(DOWN + crook, length * 0.55, u(0.08, 0.3)),
        towards(DOWN - crook, length * 0.45),
        towards(u(-0.3, 0), u(0.08, 0.24), u(0, 0.4)),
    ]
    radii = thick * np.array([u(1.3, 1.9), u(1, 1.2), u(0.7, 1), u(0.7, 1.2)])
    start = max(0.55 * width, radii[1] + 0.02) * Y - 0.3 * width * Z
    plan.chain(hips, start, steps, radii, (0.15, 0.45, 0.2), twin=True, depth=[1, 1, 0.7])
    if rng.random() < 0.35:
        tail = arc(u(3, 3.7), u(-0.6, 0.3), log_uniform(rng, 0.2, 1.2), 4)
        plan.chain(hips, -0.4 * width * X, tail, np.linspace(u(0.04, 0.14), 0.025, 5), _TAIL)
    return plan


def bird(rng: Generator, in_flight: float = 0.4) -> Plan:
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.03, 0.08))
    flies = rng.random() < in_flight
    width, tilt = (u(0.08, 0.2), u(-0.1, 0.25)) if flies else (u(0.13, 0.24), u(0, 0.9))
    radii = width * np.array([u(0.5, 0.8), 1, u(0.7, 1)])
    back = arc(tilt, 0.1, u(0.3, 0.6), 2)
    rump, chest = plan.chain(ROOT, -0.3 * X, back, radii, 0.06, depth=u(0.85, 1.2), part="trunk")
    thick, length = u(0.035, 0.1), log_uniform(rng, 0.2, 1.1)
    steps = arc(u(0.3, 1.2), u(-0.2, 0.8), length, 2 + int(4 * length))
    if flies:
        thick = width * u(0.4, 0.75)
        steps = arc(u(-0.1, 0.5), u(-0.3, 0.1), log_uniform(rng, 0.12, 0.45), 2)
    widths = [min(1.6 * thick, width)] + [thick] * len(steps)
    sway = (0.05, 0.15, 0.1) if flies else (0.1, 0.3, 0.2)
    neck = plan.chain(chest, plan.at(chest), steps, widths, sway, part="neck")[-1]
    head, pitch = thick + u(0, 0.035), u(-0.6, 0.2)
    steps = [towards(pitch, head), towards(pitch - u(0, 0.5), u(0.04, 0.24))]
    plan.chain(neck, plan.at(neck), steps, [head, head * 0.55, 0.015], 0.15, part="head")
    fan = [towards(np.pi + tilt - u(0, 0.4 if flies else 0.8), u(0.15, 0.55))]
    spread = [radii[0] * 0.8, u(0.04, 0.26)]
    (tail,) = plan.chain(
        rump, plan.at(rump, 0), fan, spread, 0.15, depth=0.2, solid="drum", part="tail"
    )
    if rng.random() < 0.1:  # a swallow's fork
        prong = [towards(np.pi, u(0.1, 0.3), 0.3)]
        plan.chain(tail, plan.at(tail, 0.9) + 0.6 * spread[1] * Y, prong, [0.04, 0.01], twin=True)
    if flies or rng.random() < 0.5:
        span, chord, sweep, lift = u(0.5, 1.4), u(0.09, 0.25), u(0, 0.6), u(-0.2, 1) ** 3
        steps = [
            span / 3 * (Y + slope * X + (lift + u(-0.1, 0.3)) * Z)
            for slope in (u(0, 0.3), -sweep / 2, -1.5 * sweep)
        ]
        radii = chord * np.array([1, u(0.9, 1.2), u(0.7, 1), u(0.15, 0.7)])
        start = plan.skin(chest, u(0, 0.5), 1.1, 0.7)
        beat = (0.1, 0.3, 0.1)
        plan.chain(chest, start, steps, radii, beat, twin=True, depth=0.13, across=X, part="wing")
    if rng.random() < (0.2 if flies else 0.9):
        length = width + log_uniform(rng, 0.12, 0.4 if flies else 1.1)
        down = DOWN - flies * u(0, 1.2)
        steps = [
            towards(down - 0.25, length * 0.55, 0.1),
            towards(down + 0.2, length * 0.45),
            u(0.08, 0.16) * X,
        ]
        radii = np.array([u(0.04, 0.08), 0.022, 0.018, u(0.02, 0.07)])
        start = plan.at(rump, 0.8) + 0.5 * width * (Y - Z)
        plan.chain(rump, start, steps, radii, _LEG, twin=True, depth=[1, 1, 0.4], part="leg")
    return plan


def fish(rng: Generator) -> Plan:
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.02, 0.05))
    width, depth = u(0.08, 0.2), log_uniform(rng, 0.7, 2.8)
    radii = width * np.array([u(0.2, 0.6), u(0.75, 1), 1, u(0.7, 0.95), u(0.4, 0.6), u(0.15, 0.3)])
    steps = arc(np.pi + u(-0.3, 0), u(0, 0.4), u(1, 1.7), 5)
    spine = plan.chain(ROOT, 0.7 * X, steps, radii, (0.03, 0.08, 0.16), depth=depth, part="trunk")
    end, fin = plan.at(spine[-1]), np.array([u(0.06, 0.12), u(0.02, 0.06)])
    if rng.random() < 0.35:  # a whale's flukes
        plan.chain(spine[-1], end, [towards(np.pi, u(0.15, 0.35), 1)], fin, twin=True, depth=0.2)
    else:
        for part, pitch in ("upper lobe", u(2, 2.7)), ("lower lobe", u(3.6, 4.3)):
            plan.chain(spine[-1], end, [towards(pitch, u(0.15, 0.4))], fin / 5, depth=5, part=part)
    for bone in rng.permutation(spine[1:4])[: rng.integers(1, 3)]:
        start = plan.at(bone, 0.3) + plan.radius(bone, 0.3) * depth * 0.8 * Z
        plan.chain(bone, start, [towards(u(1.9, 2.6), u(0.1, 0.3))], fin / 4, depth=5, varies=2)
    for bone, size in [(spine[1], 1), (spine[3], 0.5)][: rng.integers(1, 3)]:
        start = plan.at(bone, 0.3) + plan.radius(bone, 0.3) * (0.7 * Y - 0.4 * Z)
        step = [towards(u(3.3, 4.2), size * u(0.18, 0.5), u(0.6, 1.2))]
        plan.chain(
            bone, start, step, fin * size, 0.25, twin=True, depth=0.2, across=X, part=f"fin {size}"
        )
    return plan


def crawler(rng: Generator) -> Plan:
    """Insects, spiders, crabs and lizards: legs that stand out sideways."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.015, 0.04))
    pairs, width, depth = int(rng.choice([2, 2, 3, 3, 4, 5])), u(0.08, 0.2), u(0.55, 1.1)
    length = u(0.5, 0.8) if pairs == 2 else pairs * u(0.1, 0.16)
    spine = plan.chain(ROOT, -length * X, arc(0, 0, length, pairs), width, 0.07, depth=depth)
    head = [towards(u(-0.3, 0.4), width + u(0.03, 0.12)), towards(u(-0.7, 0), u(0.05, 0.2))]
    radii = width * np.array([0.5, u(0.6, 1), u(0.3, 0.7)])
    face = plan.chain(spine[-1], np.zeros(3), head, radii, 0.15)[-1]
    if pairs == 2:
        tail = arc(np.pi, 0.1, u(0.3, 1.3), 5)
        plan.chain(spine[0], -length * X, tail, np.linspace(0.8 * width, 0.02, 6), (0, 0.1, 0.3))
    else:
        belly = [-u(0.15, 0.35) * X, towards(u(2.9, 3.6), u(0.1, 0.3))]
        plan.chain(spine[0], -length * X, belly, [0.05, u(0.1, 0.24), u(0.05, 0.14)], 0.15)
        if rng.random() < 0.6:
            feeler = arc(u(0.3, 1.1), -1, u(0.2, 0.6), 2, 0.6)
            plan.chain(face, plan.at(face, 0.5) + 0.04 * Y, feeler, 0.014, 0.3, twin=True)
    reach, thick = u(0.3, 0.9), u(0.018, 0.045) * (1.4 if pairs == 2 else 1)
    for bone, swing in zip(spine, np.linspace(-0.8, 0.8, pairs), strict=True):
        outward = np.sin(swing) * X + np.cos(swing) * Y
        steps = [
            reach / 3 * (np.cos(a) * outward + np.sin(a) * Z)
            for a in (u(0, 0.7), -0.7, u(-1.3, -0.2))
        ]
        start = plan.at(bone, 0.5) + 0.7 * width * Y
        plan.chain(
            bone, start, steps, thick * np.array([1.3, 1.1, 0.9, 0.7]), 0.22, twin=True, across=X
        )
    return plan


def limbed(rng: Generator) -> Plan:
    """Limbs anywhere on a trunk, for all that the other plans leave out."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.02, 0.08))
    links, symmetric = int(rng.integers(1, 5)), rng.random() < 0.7
    steps = [towards(u(-0.5, 0.5), u(0.2, 0.5)) for _ in range(links)]
    spine = plan.chain(ROOT, -0.5 * X, steps, u(0.08, 0.3, links + 1), 0.2, depth=u(0.5, 1.4))
    for _ in range(rng.integers(2, 7)):
        bone, share, links = rng.choice(spine), u(), int(rng.integers(1, 5))
        twin = symmetric and rng.random() < 0.65
        angle = u(0.6, 2.5) if twin else np.pi * rng.integers(2) if symmetric else u(0, 2 * np.pi)
        start = plan.skin(bone, share, angle, 0.7)
        outward = (start - plan.at(bone, share)) / np.linalg.norm(start - plan.at(bone, share))
        wander = rng.normal(0, 0.35, (links, 3)) * [1.5, twin or not symmetric, 1]
        radii = np.sort(u(0.025, 0.11, links + 1))[::-1]
        steps = list((outward + wander) * u(0.12, 0.3))
        plan.chain(bone, start, steps, radii, 0.3, twin=twin, depth=log_uniform(rng, 0.4, 1.5))
    return plan
