import hashlib
from typing import Annotated

import typer

from cellfleet.app.commands._service_flags import DataDir, Host, MqttPort
from cellfleet.app.embedded import files
from cellfleet.app.embedded.broker import BrokerKeeper
from cellfleet.app.embedded.broker_config import Cluster
from cellfleet.app.services.process import open_database, set_up_logs, stop_on_signal
from cellfleet.app.settings import Settings
from cellfleet.store import services


def command(
    data_dir: DataDir = None,
    host: Host = None,
    mqtt_port: MqttPort = None,
    cluster_port: Annotated[int, typer.Option(min=1, max=65535, help="Where peers reach this node.")] = 6222,
    peer: Annotated[list[str] | None, typer.Option(help="HOST:PORT of a NATS node to form a cluster with.")] = None,
    replicas: Annotated[
        int | None, typer.Option(min=1, max=5, help="Copies of each frame. Default: one a node, up to 3.")
    ] = None,
) -> None:
    """Run the broker alone, with each pack's credential kept in step with the database.

    It is NATS unless CELLFLEET_BROKER_ENGINE is mosquitto. The backend's login comes from CELLFLEET_MQTT_URL.
    """
    settings = Settings.with_flags(data_dir=data_dir, host=host, mqtt_port=mqtt_port)
    set_up_logs("broker", settings)
    stop, engine = stop_on_signal(), open_database(settings)
    with engine.connect() as connection:
        secret = services.installation(connection).secret
    password = hashlib.sha256(f"peers/{secret}".encode()).hexdigest()
    cluster = Cluster.among(cluster_port, peer, password, replicas) if peer else None
    folder = settings.data_dir.expanduser().resolve() / "broker"
    with files.occupy(folder):
        BrokerKeeper(engine, settings, folder, cluster).serve(stop)
