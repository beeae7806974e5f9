import contextlib

import uvicorn

from cellfleet.app.api.application import create_app
from cellfleet.app.commands._service_flags import Host, HttpPort
from cellfleet.app.services.process import GRACE_S, open_database, set_up_logs
from cellfleet.app.settings import Settings


def command(host: Host = None, http_port: HttpPort = None) -> None:
    """Run the REST API and the dashboard alone, on CELLFLEET_DATABASE_URL. It needs CELLFLEET_ADMIN_KEY."""
    settings = Settings.with_flags(host=host, http_port=http_port)
    set_up_logs("api", settings)
    settings.secret("admin_key")
    app = create_app(open_database(settings), settings)
    config = uvicorn.Config(
        app,
        host=settings.host,
        port=settings.http_port,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=GRACE_S,
    )
    server = uvicorn.Server(config)
    # A live stream would otherwise hold up every stop for the whole grace.
    app.state.long_answers.must_end = lambda: server.should_exit
    with contextlib.suppress(KeyboardInterrupt):
        server.run()
    if not server.started:
        raise SystemExit(1)
