"""Seeded problems that mix features, whose answers must not depend on how they are stated.

`python tests/invariances.py 17` shows one seed. Add `--only offset --pin sink=None` to narrow a
fault down. The number of ranks is varied only under `mpirun`.
"""

import argparse
import ast
import gc
import sys
import time
from collections import Counter
from contextlib import suppress

import conftest  # noqa: F401 (it turns the compiler's optimisation off)
import numpy as np
from invariance.answers import Answer
from invariance.draws import Draws
from invariance.frames import Frame, Inexpressible
from invariance.scenes import Scene
from support import COMM

EXACT = 1e-6
"""The tolerance, as a share of the range, where a frame leaves the discrete problem as it is."""

SOLVER = 1e-10
"""The default `rtol`, which is added. It is a share of the largest value, and so counts only on an
offset, or in a material that holds little."""

TIE = 3e-5
"""An interface of ratio 1 is a stiff tie, which slips by about 1e-5 of the change across a cell."""

CUT = 0.1
"""The limiter returns no mass across an interface. So while it acts, an added one moves a share of
the wiggle that is cut off to other vertices. Where it holds the solution against the data, only the
warnings are compared."""

BEYOND = 1.2
"""Data plainly contradicts a bound if it drives a tenth of the probes past this multiple of it."""


def units(scene, draws):
    def unit(name):
        return draws.power(f"unit of {name}", -12, 20)

    return Frame(draws.power("length", -6, 6), draws.power("period", -6, 6), unit)


def offset(scene, draws):
    if scene.tanks and "tolerance" in scene.options:
        return None  # Chosen steps follow a decay to zero, and a tank has no other value to go by.
    zero, rise = draws.pick("offset and rise", [(293.0, 1.0), (273.15, 1e-3), (-1e5, 70.0)])
    # The round-off of the head is a divergence of the flow, which the offset of `u` multiplies.
    return Frame(unit=lambda name: rise, zero=lambda name: 100 * rise if name == "head" else zero)


def sign(scene, draws):
    def unit(name):
        # A tank gains what `u` loses, and its volume cannot be negative.
        return -1.0 if name in ("u", "tank") else draws.pick(f"sign of {name}", [-1.0, 1.0])

    return Frame(unit=unit)


def placement(scene, draws):
    random, dim = draws.random("placement"), scene.body.dim
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0] if dim > 1 else -np.eye(1)
    return Frame(turn=turn, shift=random.normal(size=dim) * draws.power("distance", 0, 3))


def numbering(scene, draws):
    return Frame(renumbered=True)


def material(scene, draws):
    factor = draws.pick("factor", [1e-4, 1e-4, 1e3])
    return scene.law and Frame(materials=draws.pick("factors", [(factor, 1.0), (1.0, factor)]))


def seam(scene, draws):
    return Frame(seam=True)


def tear(scene, draws):
    return Frame(torn=draws.pick("torn at", [0.25, 0.5, 0.75]))


def order(scene, draws):
    return len(scene.fields + scene.tanks) > 1 and Frame(order=lambda members: members[::-1])


def ranks(scene, draws):
    return COMM.size > 1 and Frame(alone=True)


def checkpoint(scene, draws):
    return scene.scheme and Frame(resumed=True)


FRAMES = units, offset, sign, placement, numbering, material, seam, tear, order, ranks, checkpoint
INVARIANCES = {f.__name__: f for f in FRAMES}
"""Each gives a frame for the drawn scene, or nothing if it would change nothing there."""


def tolerance(drawn, framed):
    """For the gaps between these two answers."""
    scene = framed.scene
    if not scene.frame.seam:
        largest = max((abs(q.zero) + abs(q.unit)).max() / abs(q.unit).min() for q in scene.fields)
        return EXACT + SOLVER * largest
    # Where the seam meets an equilibrium, a flux-corrected step leaves that one vertex as it is.
    meets = scene.scheme == "fct" and scene.law == "ratio" and scene.body.layout == "along"
    if drawn.limited or framed.limited or meets:
        return np.inf if scene.bounds == "contradicted" else CUT
    return TIE


def differences(drawn, framed):
    """In words; none if the answers agree."""
    most = tolerance(drawn, framed)
    found = [
        f"{name} by {gap:.1e} > {most:.1e}"
        for name, gap in drawn.gaps(framed).items()
        if not gap <= most
    ]
    found += [f"only as drawn: {text}" for text in sorted(drawn.complaints - framed.complaints)]
    return found + [f"only here: {text}" for text in sorted(framed.complaints - drawn.complaints)]


def wrong_warnings(drawn, draws):
    """A problem warns if its data plainly contradicts its bounds, and not if they fit."""
    if drawn.scene.bounds != "contradicted":
        return [f"a false {text}" for text in sorted(drawn.complaints)]
    if drawn.complaints:
        return []
    free = Scene(draws, Frame())
    free.u.arguments["bounds"] = 0.0, None
    materials = free.body.material(free.body.probes.T)
    values = free.u.value(np.array(Answer(free).readings["u at the probes"]), materials)
    return ["none for a contradicted bound"] * bool((values > BEYOND).mean(axis=1).max() > 0.1)


def check(draws, names=tuple(INVARIANCES)):
    """The faults of the problem as drawn, and under each of these invariances that applies."""
    try:
        drawn = Answer(Scene(draws, Frame()))
        faults = {"as drawn": wrong_warnings(drawn, draws)}
    except Exception as error:
        return {"as drawn": [f"{type(error).__name__}: {error}"]}
    for name in names:
        if frame := INVARIANCES[name](drawn.scene, draws):
            try:
                with suppress(Inexpressible):
                    faults[name] = differences(drawn, Answer(Scene(draws, frame)))
            except Exception as error:
                faults[name] = [f"{type(error).__name__}: {error}"]
    return faults


def pin(text):
    """`name=value`, whose value is a Python literal or else a word."""
    name, value = text.split("=", 1)
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(value)
    return name, value


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="default: --first to --count")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=48)
    parser.add_argument("--only", choices=INVARIANCES, nargs="+", default=list(INVARIANCES))
    parser.add_argument("--pin", type=pin, nargs="+", default=[], help="name=value, of the notes")
    arguments = parser.parse_args()
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    count, compared, started = 0, Counter(), time.perf_counter()
    for seed in seeds:
        draws = Draws(seed, dict(arguments.pin))
        faults = check(draws, arguments.only)
        compared.update(faults.keys() - {"as drawn"})
        count += (failed := sum(map(bool, faults.values())))
        if (failed or arguments.seeds) and COMM.rank == 0:
            print(f"seed {seed}\n{draws.notes}")
            for name, found in faults.items():
                if found or arguments.seeds:
                    print(f"{name}: {'FAULT ' + '; '.join(found) if found else 'holds'}")
            print(flush=True)
        gc.collect()  # Meshes hold communicators, of which there are few.
    if COMM.rank == 0:
        seconds, counts = time.perf_counter() - started, {n: compared[n] for n in arguments.only}
        print(f"{count} faults in {len(seeds)} problems, {seconds:.0f} s; compared {counts}")
    sys.exit(count > 0)


if __name__ == "__main__":
    main()
