import pytest

from tests.vehicle.rig import Mosquitto


@pytest.fixture
def stopped_mosquitto(program, tmp_path):
    server = Mosquitto(program("mosquitto"), tmp_path)
    yield server
    server.stop()


@pytest.fixture
def mosquitto(stopped_mosquitto):
    stopped_mosquitto.start()
    return stopped_mosquitto
