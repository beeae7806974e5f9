import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import uvicorn

from tests.app.stand_ins import configure, mail_server, openid_provider
from tests.servers import wait_for


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.requests.append((self.path, self.headers, self.rfile.read(int(self.headers["Content-Length"]))))
        if self.path == "/drip":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nX: ")
            for _ in range(600):
                if self.server.released.wait(0.05):
                    break
                self.wfile.write(b"x")
            self.wfile.write(b"\r\n\r\n")
            return
        self.send_response(self.server.status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    """For webhooks, on loopback."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.released = [], 204, threading.Event()
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


@pytest.fixture
def mailbox(backend):
    """The backend sends its e-mail here."""
    with mail_server() as running:
        configure(backend, smtp_url=f"smtp://{running.address}", mail_from="cellfleet@fleet.example")
        yield running


@pytest.fixture
def provider(backend, monkeypatch):
    """The backend has this company sign-in."""
    monkeypatch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")
    with openid_provider() as running:
        configure(backend, oidc_issuer=running.url, oidc_client_id="cellfleet", oidc_client_secret="a+b/c")
        yield running


@pytest.fixture
def listening(backend):
    """The in-process backend on a port, at its `url`."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        backend.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        configure(backend, public_url=backend.url)
        server = uvicorn.Server(
            uvicorn.Config(backend.app, log_config=None, lifespan="off", timeout_graceful_shutdown=1)
        )
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        wait_for(lambda: server.started)
        yield backend
        server.should_exit = True
        thread.join()
