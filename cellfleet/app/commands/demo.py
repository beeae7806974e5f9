import contextlib
import os
from urllib.parse import quote

from cellfleet.app.commands._service_flags import DataDir, Host, HttpPort, MqttPort
from cellfleet.app.embedded import files, stack
from cellfleet.app.services.process import set_up_logs
from cellfleet.app.settings import Settings, default_data_dir
from cellfleet.vehicle.demo_fleet import DEMO_PACKS


def command(
    data_dir: DataDir = None, host: Host = None, http_port: HttpPort = None, mqtt_port: MqttPort = None
) -> None:
    """Run everything, with a simulated fleet that has months of history and goes on driving."""
    settings = _with_demo_defaults(
        Settings.with_flags(data_dir=data_dir, host=host, http_port=http_port, mqtt_port=mqtt_port)
    )
    set_up_logs("demo", settings)
    print("Starting Postgres, the MQTT broker and cellfleet ...", flush=True)
    with contextlib.suppress(stack.StoppedError), stack.started(settings) as running:
        state_dir = running.settings.data_dir / "vehicles"
        running.add("vehicles", "simulate", "--demo", "--state-dir", state_dir, stop_order=0)
        print(_welcome(running), flush=True)
        running.run()


def _with_demo_defaults(settings: Settings) -> Settings:
    """A demo keeps out of the way of a real server: another folder, and other ports if the usual are taken."""
    defaults: dict[str, object] = {"data_dir": default_data_dir("demo"), "log_format": "text", "log_level": "warning"}
    defaults["workers"] = max(2, settings.workers)  # to compile side by side on a first start
    for name in ("http_port", "mqtt_port"):
        if not files.is_free(settings.host, getattr(settings, name)):
            defaults[name] = files.free_port()
    return settings.model_copy(
        update={name: value for name, value in defaults.items() if name not in settings.model_fields_set}
    )


def _welcome(running: stack.Stack) -> str:
    url, key, broker = running.url, running.settings.secret("admin_key"), running.settings.broker()
    # A key that came from the environment may guard more than this demo, so it is not printed.
    if os.environ.get("CELLFLEET_ADMIN_KEY"):
        link, key = f"{url}/sign-in  (with your CELLFLEET_ADMIN_KEY)", "$CELLFLEET_ADMIN_KEY"
    else:
        link = f"{url}/sign-in#key={quote(key)}"
    return f"""
The demo is running. Its fleet is simulated, and its history fills in over the first minute.

  Dashboard  {link}
  API docs   {url}/docs
  MQTT       {files.address(broker.host, broker.port)}
  Data       {running.settings.data_dir}

  KEY={key}
  curl -H "Authorization: Bearer $KEY" {url}/v1/packs
  curl -H "Authorization: Bearer $KEY" "{url}/v1/packs/{DEMO_PACKS[0].id}/cells/1/history?points=5"
  curl -H "Authorization: Bearer $KEY" -N {url}/v1/stream

Ctrl-C stops it. The next start finds the data again."""
