"""Plans of made things, with flat faces and sharp edges."""

import numpy as np
from numpy.random import Generator

from dpfm_plugins.procedural.plan import ROOT, Plan, Solid, X, Y, Z, arc, log_uniform, towards


def _made() -> Plan:
    return Plan(blend=0.005, variation=0.7, roughness=0.0)


def furniture(rng: Generator) -> Plan:
    """Chairs, benches and desks."""
    u, plan = rng.uniform, _made()
    deep, wide, slab = u(0.6, 0.9), log_uniform(rng, 0.3, 0.8), log_uniform(rng, 0.025, 0.1)
    (seat,) = plan.chain(ROOT, np.zeros(3), [deep * X], wide, depth=slab / wide, solid="box")
    post, height, splay = u(0.025, 0.055), u(0.35, 0.9), u(0, 0.15)
    solid: Solid = "box" if rng.random() < 0.6 else "drum"
    edge = (wide - post) * Y
    for x, lean in (post, -splay), (deep - post, splay):
        step = [height * (lean * X + splay * Y - Z)]
        plan.chain(seat, x * X + edge, step, [post, post * u(0.7, 1)], twin=True, solid=solid)
    if rng.random() < 0.2:  # a desk's drawers, on one side
        start, size = 0.6 * wide * Y + deep / 2 * X, 0.35 * wide
        plan.chain(
            seat, start, [-u(0.3, 0.8) * height * Z], size, depth=0.45 * deep / size, solid="box"
        )
        return plan
    rise = towards(u(1.57, 1.9), u(0.4, 1))
    if rng.random() < 0.5:
        plan.chain(
            seat, post * X, [rise], wide * u(0.8, 1, 2), 0.03, depth=slab / wide, solid="box"
        )
    else:
        plan.chain(seat, post * X + edge, [rise], post, twin=True, solid=solid)
        for share in np.linspace(0.85, 0.35, rng.integers(1, 4)):
            slat = [rise * u(0.1, 0.2)]
            plan.chain(seat, post * X + share * rise, slat, wide, depth=post / wide, solid="box")
    if rng.random() < 0.4:
        rest = [0.75 * deep * X - 0.4 * rise[0] * X, -0.4 * rise[2] * Z]
        plan.chain(seat, post * X + edge + 0.4 * rise, rest, post, twin=True, solid=solid)
    return plan


def aircraft(rng: Generator) -> Plan:
    """Airliners, gliders and deltas."""
    u, plan = rng.uniform, Plan(blend=rng.uniform(0.005, 0.04), variation=0.5, roughness=0.0)
    width, is_delta = u(0.06, 0.14), rng.random() < 0.15
    chord, sweep, taper = u(0.11, 0.28), u(-0.25, 0.9), u(0.25, 0.9)
    reach, behind = u(0.6, 1.25), u(0.35, 0.85)
    if is_delta:
        chord, sweep, taper, reach, behind = (
            u(0.3, 0.45),
            u(0.4, 0.8),
            u(0.1, 0.3),
            u(0.5, 0.85),
            0.3,
        )
    sweep = max(sweep, 0)
    lengths = 0.6 * behind, 0.4 * behind, 2 * chord, log_uniform(rng, 0.1, 0.7), u(0.1, 0.35)
    pitches = u(-0.2, 0), 0, 0, 0, u(-0.15, 0)
    radii = width * np.array([u(0.2, 0.7), u(0.65, 1), 1, 1, u(0.85, 1), u(0.2, 0.6)])
    steps = list(map(towards, pitches, lengths))
    rear, waist, cabin, front, nose = plan.chain(
        ROOT, -X, steps, radii, depth=u(0.9, 1.35), part="fuselage"
    )

    def surface(parent: int, start: np.ndarray, span: np.ndarray, size: float, part: str) -> int:
        chords, depth = size * np.array([1, taper]), min(u(0.02, 0.035) / size, 0.25)
        return plan.chain(
            parent, start, [span], chords, 0.02, twin=True, depth=depth, across=X, solid="drum",
            part=part,
        )[0]  # fmt: skip

    span = reach * (Y - sweep * X + u(-0.05, 0.14) * Z)
    wing = surface(cabin, plan.at(cabin, 0.55) + width * u(-0.6, 0.7) * Z, span, chord, "wing")
    end, size = plan.at(rear, u(0.1, 0.4)), u(0.07, 0.15)
    rise = [towards(1.6 + u(0.3, 1) * (sweep + 0.2), u(0.2, 0.45))]
    thick = size / 6 * np.array([u(1, 1.5), u(0.4, 0.9)])
    (fin,) = plan.chain(rear, end, rise, thick, depth=6, solid="drum", part="fin")
    if rng.random() < (0.5 if is_delta else 1):
        on_fin = rng.random() < 0.2
        span = u(0.22, 0.45) * (Y - u(0.5, 1.2) * sweep * X + u(0, 0.12) * Z)
        start = plan.at(fin, 0.9) if on_fin else end
        surface(fin if on_fin else rear, start, span, size, "tailplane")
    if (engines := int(rng.integers(-2, 4))) == 3:
        start = plan.at(waist, 0) + 1.4 * width * Y
        plan.chain(waist, start, [u(0.15, 0.25) * X], 0.6 * width, twin=True, solid="drum")
    for share in (0.33, 0.6)[: max(engines, 0) % 3]:
        engine = plan.at(wing, share) - u(0, 0.06) * Z
        plan.chain(wing, engine, [(chord + u(0.02, 0.1)) * X], u(0.03, 0.06), solid="drum")
    if rng.random() < 0.3:  # a canopy
        plan.chain(front, plan.skin(front, u(-0.5, 0.5), 0, 0.7), [0.15 * X], 0.6 * width)
    if rng.random() < 0.1:  # a propeller
        plan.chain(nose, plan.at(nose), [u(0.12, 0.25) * Y], 0.02, twin=True)
    return plan


def vessel(rng: Generator) -> Plan:
    """Mugs, jugs and teapots."""
    u, plan = rng.uniform, _made()
    radii, step = (
        u(0.3, 0.45) * np.array([u(0.6, 1), 1, u(0.8, 1.1), u(0.5, 1.1)]),
        u(0.18, 0.4) * Z,
    )
    _, low, high = plan.chain(ROOT, np.zeros(3), [step] * 3, radii, solid="drum")
    top, bottom = (
        plan.at(high, 0.6) - radii[2:].mean() * 0.9 * X,
        plan.at(low, 0) - radii[1] * 0.9 * X,
    )
    way, bulge = (bottom - top) / 3, u(0.2, 0.35) * X
    plan.chain(low, top, [way / 4 - bulge, 2 * way, 0.75 * way + bulge], u(0.035, 0.06), varies=1.5)
    if rng.random() < 0.5:
        spout = arc(u(0.2, 0.8), u(0, 0.7), u(0.35, 0.65), 3)
        plan.chain(low, plan.at(low, 0.3) + 0.8 * radii[1] * X, spout, np.linspace(0.11, 0.04, 4))
        plan.chain(high, plan.at(high), [0.1 * Z], u(0.05, 0.1))
    else:
        plan.chain(low, 0.08 * Z, [step] * 3, radii - 0.075, solid="drum", carves=True)
    return plan


def machine(rng: Generator) -> Plan:
    """Blocks, rods and holes at right angles: tools, brackets, vehicles and appliances."""
    u, plan = rng.uniform, _made()
    symmetric = rng.random() < 0.6
    solids: list[Solid] = ["box", "box", "drum", "round"]
    size = log_uniform(rng, 0.08, 0.4) * np.array([1, u(0.6, 1)])
    core = [u(0.7, 1.5) * X]
    bones = plan.chain(ROOT, -0.5 * X, core, size, depth=u(0.3, 1.3), solid=solids[rng.integers(3)])
    for _ in range(rng.integers(3, 8)):
        bone, share, quarter = rng.choice(bones), rng.choice([0.05, 0.95, u()]), rng.integers(4)
        start = plan.skin(bone, share, quarter * np.pi / 2, 0.6)
        way = start - plan.at(bone, share) if rng.random() < 0.7 else plan.bones[bone].axes[0]
        step = [way / np.linalg.norm(way) * log_uniform(rng, 0.15, 0.8)]
        carves = rng.random() < 0.15
        added = plan.chain(
            bone,
            start,
            step,
            log_uniform(rng, 0.04, 0.1 if carves else 0.25) * np.array([1, u(0.7, 1)]),
            0.3 * (rng.random() < 0.15) * Y,  # a hinge
            twin=symmetric and abs(start[1]) > 0.02,
            depth=1 if rng.random() < 0.5 else u(0.2, 1),
            solid=solids[rng.integers(4)],
            carves=carves,
        )
        bones += [] if carves else added
    return plan
