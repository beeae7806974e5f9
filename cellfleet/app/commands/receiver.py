import re
from typing import Annotated

import typer

from cellfleet.app.services.process import open_database, set_up_logs, stop_on_signal
from cellfleet.app.settings import Settings
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.rate import RateLimit
from cellfleet.ingest.receiving.receiver import Receiver
from cellfleet.ingest.receiving.topics import ID_PATTERN

# At the default rate a pack may send 100,000 frames at once: more than a day's backlog of one a second.
_BURST_S = 500


def command(
    fleet: Annotated[list[str] | None, typer.Option(help="Take only this fleet's frames. May be repeated.")] = None,
    name: Annotated[
        str | None, typer.Option(help="The broker keeps a backlog for each name. Default: the first fleet's.")
    ] = None,
    gateway: Annotated[
        bool, typer.Option("--gateway", help="With --fleet: also take a GB/T 32960 gateway's topics.")
    ] = False,
    forget: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Store the backlog of a name no longer used, remove it, and end."),
    ] = None,
) -> None:
    """Run a receiver alone: from the broker at CELLFLEET_MQTT_URL into CELLFLEET_DATABASE_URL."""
    if not all(re.fullmatch(ID_PATTERN, fleet_id) for fleet_id in fleet or []):
        raise InputError("a fleet's id is 1 to 64 letters, digits, _ or -")
    if forget and (fleet or name or gateway):
        raise InputError("--forget goes with no other flag")
    settings = Settings()
    set_up_logs("receiver", settings)
    stop, broker = stop_on_signal(), settings.broker()
    rate = RateLimit(settings.frames_per_s, settings.frames_per_s * _BURST_S)
    receiver = Receiver(open_database(settings), broker, rate, fleet or [], name, gateway)
    if forget:
        receiver.forget(forget, stop)
        print(f"What waited for receiver {forget} is stored, and the broker keeps nothing more for it.")
    else:
        receiver.serve(stop)
