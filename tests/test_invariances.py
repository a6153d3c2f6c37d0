"""Slices of `invariances.py`: chosen mixes of features, and the first seeds of its sweep."""

import pytest
from invariance.answers import Answer
from invariance.draws import Draws
from invariance.frames import Frame
from invariance.scenes import Scene
from invariances import INVARIANCES, check, differences

PLAIN = {
    **dict.fromkeys(["layout", "flow", "scheme", "sink", "partner", "outlet"]),
    **dict.fromkeys(["jumps", "reacts", "storage", "shuts", "chosen steps", "computed"], False),
    **dict.fromkeys(["fct", "regulated", "event"], False),
    "cell": "interval",
    "outlet at": 1.0,
    "diffusion": "scalar",
    "inlet": "Dirichlet",
    "bounds": "lower",
    "offset and rise": (293.0, 1.0),
    "factors": (1e-4, 1.0),
    "torn at": 0.5,
}
FRONT = {"flow": "given", "scheme": "bdf2", "Peclet": 211.0, "Courant": 0.43, "front": 0.25}
CONTACT = {"layout": "across", "interface": "conductance", "contact": 0.37}
CHANNEL = FRONT | CONTACT | {"cell": "triangle", "layout": "along", "loaded": 1.0}
VESSEL = CONTACT | {"scheme": "bdf2", "outlet": "tank", "partner": "trap", "Peclet": 0.13}
MONOD = {"sink": "Monod", "Peclet": 30.0, "uptake": 23.0, "half saturation": 0.011}
CHOSEN = {"chosen steps": True, "tolerance": 0.061}

MIXES = {
    "a front": (FRONT, "units sign placement numbering checkpoint"),
    "a small front on a large offset": (FRONT | {"offset and rise": (273.15, 1e-3)}, "offset"),
    "a front that no bound holds": (FRONT | {"bounds": "open"}, "seam"),
    "a front with chosen steps": (FRONT | CHOSEN | {"shuts": True}, "units offset checkpoint"),
    "a front beside a loaded wall": (CHANNEL, "placement material tear"),
    "a front in a computed flow": (CHANNEL | {"computed": True}, "units offset placement"),
    "a front with derived bounds": (CHANNEL | {"bounds": "derived"}, "material"),
    "a flux-corrected front": (
        CHANNEL | CHOSEN | {"fct": True, "outlet": "Robin"},
        "units offset sign placement material tear checkpoint",
    ),
    "a flux-corrected front through a seam": (FRONT | {"fct": True, "cell": "triangle"}, "seam"),
    "traps and a tank": (VESSEL, "units offset sign material tear order checkpoint"),
    "a constraint and an event": (
        {"scheme": "bdf2", "regulated": True, "event": 0.003},
        "units offset sign order checkpoint",
    ),
    "a regulated stream that rests on its bound": (
        {"flow": "given", "computed": True, "regulated": True, "bounds": "derived"}
        | {"outlet at": 0.75, "outlet": "Robin"},
        "seam",
    ),
    "two materials with chosen steps": (VESSEL | CHOSEN, "material"),
    "a sink that empties the bar": (MONOD, "units offset sign"),
    "a sink and a reaction on boxes": (
        FRONT | MONOD | {"cell": "quadrilateral", "reacts": True, "reaction": 128.0},
        "offset",
    ),
    "a sink in a flow": (MONOD | {"flow": "given"}, "offset"),
    "a bound that a ratio contradicts": (
        CONTACT
        | {"bounds": "contradicted", "outlet": "Dirichlet", "Peclet": 3.1, "contrast": 0.11},
        "units sign",
    ),
}
QUICK = "a front", "a small front on a large offset", "traps and a tank", "a sink in a flow"


def assert_invariant(pinned, names):
    """Each of these invariances must apply, and hold."""
    faults = check(Draws(0, PLAIN | pinned), names.split())
    assert not any(faults.values()), str(faults)
    assert faults.keys() == {"as drawn", *names.split()}


@pytest.mark.ranks(1, 2, only=["a front", "traps and a tank"], slow=[2])
@pytest.mark.parametrize(
    ("pinned", "names"),
    [
        pytest.param(*mix, id=name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name, mix in MIXES.items()
    ],
)
def test_the_answer_does_not_depend_on_the_frame(pinned, names):
    assert_invariant(pinned, names)


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize(
    "pinned",
    [
        pytest.param(CHANNEL, marks=pytest.mark.slow),
        pytest.param(CHANNEL | {"fct": True}, marks=pytest.mark.slow),
        VESSEL,
    ],
    ids=["a channel", "fct", "a vessel"],
)
def test_the_answer_does_not_depend_on_the_ranks(pinned):
    assert_invariant(pinned, "ranks")


def test_every_invariance_is_in_a_mix():
    used = {name for _, names in MIXES.values() for name in names.split()}
    assert used | {"ranks"} == INVARIANCES.keys()


def test_a_slightly_different_problem_is_told_apart():
    first, second = (
        Answer(Scene(Draws(0, PLAIN | FRONT | {"Courant": courant}), Frame()))
        for courant in (0.43, 0.43001)
    )
    assert any("u at the probes" in text for text in differences(first, second))


@pytest.mark.slow
@pytest.mark.ranks(1, 2, only=["0", "2", "9"])
@pytest.mark.parametrize("seed", range(12))
def test_drawn_mixes(seed):
    draws = Draws(seed)
    assert not {name: found for name, found in check(draws).items() if found}, draws.notes
