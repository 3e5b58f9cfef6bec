import json
import re

import jsonschema
import pytest

from fieldfleet.wire.schemas import schemas
from tests.live import Peer, daemon_thread, live_config
from tests.support import FIELD, ROOT, cli


def test_the_published_schemas_are_current():
    assert (
        json.loads((ROOT / "docs/schemas.json").read_text("utf-8")) == cli("export", "schemas").json
    )


def test_real_traffic_fits_the_schemas(broker, tmp_path):
    path, checked = live_config(tmp_path, broker, 5, quantity={"ph": {"field": FIELD}}), set()
    with daemon_thread(path), Peer(broker) as peer:
        cli("sim", "-c", path, "--steps", 2, "--robots", 2)
        peer.latest("step", 2)
        heard = dict(peer.heard)
    for topic, messages in heard.items():
        name = re.sub(r"nodes/[^/]+", "nodes/ID", topic).replace("/ph/", "/NAME/")
        if schema := schemas().get(name):
            checked.add(name)
            for message in filter(None, messages):
                jsonschema.validate(message, schema)
    assert checked == set(schemas()) - {"control", "wind"}
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"value": "high"}, schemas()["nodes/ID/reading"])
