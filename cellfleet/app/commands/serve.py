import contextlib

from cellfleet.app.commands._service_flags import DataDir, Host, HttpPort, MqttPort
from cellfleet.app.embedded import files, stack
from cellfleet.app.services.process import set_up_logs
from cellfleet.app.settings import Settings


def command(
    data_dir: DataDir = None, host: Host = None, http_port: HttpPort = None, mqtt_port: MqttPort = None
) -> None:
    """Run everything: database, broker, receiver, workers and API.

    Postgres is embedded unless CELLFLEET_DATABASE_URL is set, and the broker unless CELLFLEET_MQTT_URL is.
    """
    settings = Settings.with_flags(data_dir=data_dir, host=host, http_port=http_port, mqtt_port=mqtt_port)
    set_up_logs("serve", settings)
    with contextlib.suppress(stack.StoppedError), stack.started(settings) as running:
        broker = running.settings.broker()
        key = "CELLFLEET_ADMIN_KEY" if settings.admin_key else running.settings.data_dir / "admin-key"
        print(f"cellfleet is ready at {running.url}, with its API described at {running.url}/docs")
        print(f"Vehicles publish to {files.address(broker.host, broker.port)}. The admin key is in {key}", flush=True)
        running.run()
