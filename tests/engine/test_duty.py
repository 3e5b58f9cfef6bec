import numpy as np
import pytest

from fieldfleet.engine.events import Status
from fieldfleet.errors import InputError
from fieldfleet.wire.encode import watch_documents
from tests.support import NOTHING, engine_of, readings

PLACES = {
    f"f{i}": tuple(p) for i, p in enumerate(np.random.default_rng(0).uniform(0, 1000, (40, 2)))
}
WATCH = [
    {"name": "school", "x": 250, "y": 250, "max_std": 2.5},
    {"name": "pier", "x": 850, "y": 650, "max_std": 2.5},
]

both_methods = pytest.mark.parametrize("method", ["filter", "kriging"])


def started(method, low=()):
    engine = engine_of(field={"memory": "2s", "range": 1200}, watch=WATCH, sleep={"method": method})
    hello = [
        Status(n, 0.5, True, "fixed", *p, battery=0.1 if n in low else 1) for n, p in PLACES.items()
    ]
    return engine, engine.step(0, NOTHING, hello)


def awake(outcome):
    return {name for name, on in outcome.awake.items() if on}


def play(engine, outcome, dead=()):
    step = outcome.step + 1
    return engine.step(
        step, readings(*((n, step + 0.5, *PLACES[n], 20.0) for n in awake(outcome) - set(dead)))
    )


def all_ok(outcome):
    return all(each["ok"] for each in watch_documents(outcome).values())


@both_methods
def test_few_nodes_keep_every_watch_point_within_its_limit(method):
    engine, outcome = started(method)
    assert not all_ok(outcome)
    for _ in range(4):
        assert len(awake(outcome)) <= 5
        outcome = play(engine, outcome)
        assert all_ok(outcome)


@both_methods
def test_low_batteries_rest(method):
    tired = awake(started(method)[1])
    engine, outcome = started(method, low=tired)
    assert not awake(outcome) & tired
    assert all_ok(play(engine, outcome))


@both_methods
def test_a_dead_node_is_replaced_at_the_next_step(method):
    engine, outcome = started(method)
    dead = awake(outcome)
    missed = play(engine, outcome, dead)
    assert not all_ok(missed)
    assert all_ok(play(engine, missed, dead))


def test_with_no_limit_to_keep_every_fixed_node_stays_awake():
    assert engine_of().step(0, NOTHING, [Status("f", 0.5, True, "fixed", 1, 1)]).awake == {
        "f": True
    }


def test_a_watch_point_outside_the_area_is_refused():
    with pytest.raises(InputError, match="'far' is outside"):
        engine_of(watch=[{"name": "far", "x": -5, "y": 0}])
