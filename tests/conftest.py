import os

# Tests run on every core at once, so BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pytest
from hypothesis import settings

from fieldfleet.service.embedded import embedded_broker, find_mosquitto, free_port, mosquitto_broker

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("FIELDFLEET_DATA"):
        pytest.skip("set FIELDFLEET_DATA to the directory of real fields and reference answers")
    return Path(os.environ["FIELDFLEET_DATA"])


@pytest.fixture
def mosquitto():
    """For tests of what only mosquitto can do."""
    if not find_mosquitto():
        pytest.skip("mosquitto is not installed")
    return mosquitto_broker


@pytest.fixture
def broker():
    """The port of a fresh broker: mosquitto if there is one."""
    port = free_port()
    with (mosquitto_broker if find_mosquitto() else embedded_broker)(port):
        yield port


@pytest.fixture(params=["mosquitto", "embedded"])
def each_broker(request):
    port = free_port()
    start = embedded_broker if request.param == "embedded" else request.getfixturevalue("mosquitto")
    with start(port):
        yield port
