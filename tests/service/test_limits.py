import json
import math

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fieldfleet.wire.messages import ReadingMessage, StatusMessage
from tests.live import Peer, daemon_thread, live_config

GOOD = {"value": 1, "x": 1, "y": 1}


@pytest.mark.parametrize(
    ("limits", "reason", "payloads"),
    [
        ({"payload_bytes": 100}, "too_large", [GOOD | {"pad": "x" * 100}]),
        ({"batch": 2}, "batch_too_long", [[GOOD] * 3]),
        ({"max_value": 50}, "out_of_range", [GOOD | {"value": 51}]),
        ({"rate": 0.5}, "rate_limit", [[GOOD] * 20, GOOD]),
        ({"allowed_nodes": ["good"]}, "not_allowed", [GOOD]),
        ({"nodes": 1}, "too_many_nodes", [GOOD]),
    ],
)
def test_past_a_limit_one_node_is_refused_and_others_are_served(
    broker, tmp_path, limits, reason, payloads
):
    with daemon_thread(live_config(tmp_path, broker, limits=limits)) as web, Peer(broker) as peer:
        peer.read("good", 30)
        peer.tick()
        for payload in payloads:
            peer.send("nodes/bad/reading", payload)
        peer.read("good", 31, 950, 950)
        peer.tick()
        assert web.metric("refused_total", reason=reason) == web.metric("refused_total") > 0
        assert web.json("/api/v1/estimate?x=950&y=950")["mean"] == pytest.approx(31, abs=0.1)


scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.floats(0, 400),
    st.text(max_size=5),
    st.sampled_from(
        [
            1e15,
            -1e15,
            10**400,
            5e-324,
            0,
            "robot",
            "fixed",
            "pause",
            "9999-12-31T23:59:59-23:00",
            "\ud800",
        ]
    ),
)
keys = st.sampled_from(
    [*StatusMessage.__annotations__, *ReadingMessage.__annotations__, "east", "command", "type"]
)
documents = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner)
)
plausible = st.builds(
    lambda changes: GOOD | {"kind": "robot", "east": 1, "north": 1} | changes,
    st.dictionaries(keys, scalars, max_size=3),
)
payloads = st.one_of(
    st.binary(max_size=30),
    st.one_of(documents, plausible, plausible, st.lists(plausible, max_size=3)).map(json.dumps),
    st.integers(1, 50_000).map(lambda depth: '{"a":' * depth),
)
topics = st.sampled_from(
    ["nodes/a/reading", "nodes/b/reading", "nodes/a/status", "wind", "control", "nogo/z"]
)


@pytest.mark.parametrize(
    "area",
    [{}, pytest.param({"crs": "EPSG:32631"}, marks=pytest.mark.slow)],
    ids=["local", "projected"],
)
@pytest.mark.slow
def test_no_payload_crashes_the_daemon_or_spoils_the_estimate(broker, tmp_path, area):
    with (
        daemon_thread(live_config(tmp_path, broker, 4, area=area)) as web,
        Peer(broker, "step") as peer,
    ):

        @settings(max_examples=120, suppress_health_check=list(HealthCheck))
        @given(
            st.lists(st.tuples(topics, payloads), min_size=3, max_size=8),
            st.lists(plausible, min_size=1, max_size=2),
        )
        def survives(messages, nearly_good):
            messages += [("nodes/a/reading", json.dumps(each)) for each in nearly_good]
            for topic, payload in messages:
                peer.send(topic, payload)
            summary = peer.tick(peer.next_step or 0)
            assert math.isfinite(summary["mean"])
            assert 0 <= summary["claimed_rmse"] <= 5.001
            assert not web.metric("refused_total", reason="internal_error")

        survives()
        assert web.metric("readings_total", outcome="accepted") > 20
