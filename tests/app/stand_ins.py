"""A mail server and an OpenID provider on loopback, and what tests do with people."""

import base64
import contextlib
import email
import email.policy
import hashlib
import re
import threading

from aiosmtpd.controller import Controller
from fastapi.testclient import TestClient

from cellfleet.app.embedded.files import free_port
from cellfleet.app.jobs import webhooks as job
from cellfleet.app.settings import Settings

PASSWORD = "three vans and a kettle"
# The provider's own form loads a style sheet from the internet.
_FORM = '<link rel="icon" href="data:,"><form method="post"><input name="sub" aria-label="Account"></form>'


def configure(backend, **settings):
    given = {"public_url": "http://testserver"} | backend.settings.model_dump(exclude_unset=True)
    backend.settings = backend.app.state.settings = Settings(**given | settings)


def deliver(backend):
    for sender in job.run(backend.engine, backend.settings):
        sender.join()


def invite(backend, address="ana@fleet.example", role="operator", fleets=None, name="Ana", headers=None):
    body = {"email": address, "name": name, "role": role, "fleets": fleets}
    answer = backend.http.post("/v1/people", json=body, headers=headers)
    assert answer.status_code == 201, answer.text
    return answer.json() | {"token": answer.json()["link"].partition("#")[2]}


def accept(backend, token, password=PASSWORD):
    """A browser that is signed in as the person, and sends its CSRF token."""
    browser = TestClient(backend.app, follow_redirects=False)
    answer = browser.post("/v1/sign-in/password", json={"token": token, "password": password})
    assert answer.status_code == 201, answer.text
    browser.headers["X-CSRF-Token"] = answer.json()["csrf_token"]
    return browser


class Mailbox:
    def __init__(self):
        self.messages, self.refusals = [], {}

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address not in self.refusals:
            envelope.rcpt_tos.append(address)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, _server, _session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        assert envelope.rcpt_tos == [message["To"]]
        self.messages.append(message)
        return "250 OK"

    def text(self, place=-1, kind="plain"):
        return self.messages[place].get_body([kind]).get_content().replace("\r\n", "\n")

    def link(self):
        return re.search(r"http\S+/welcome#\S+", self.text())[0]


@contextlib.contextmanager
def mail_server(**options):
    mailbox = Mailbox()
    controller = Controller(mailbox, "127.0.0.1", free_port(), server_hostname="stand-in", ready_timeout=60, **options)
    controller.start()
    mailbox.address = f"127.0.0.1:{controller.port}"
    try:
        yield mailbox
    finally:
        controller.stop()


@contextlib.contextmanager
def openid_provider():
    """Its `rewrite(path, body)` may change any JSON answer. Unlike the library alone, it enforces PKCE."""
    import flask
    import oidc_provider_mock
    from werkzeug.serving import make_server

    app, challenges = oidc_provider_mock.app(require_nonce=True), set()
    server = make_server("127.0.0.1", 0, app, threaded=True)
    server.url, server.rewrite = f"http://127.0.0.1:{server.server_port}", lambda _, body: body

    @app.before_request
    def check():
        if flask.request.path == "/oauth2/authorize":
            challenges.add(flask.request.args["code_challenge"])
            return _FORM if flask.request.method == "GET" else None
        if flask.request.path == "/oauth2/token":
            hashed = hashlib.sha256(flask.request.form["code_verifier"].encode()).digest()
            assert base64.urlsafe_b64encode(hashed).decode().rstrip("=") in challenges
        return None

    @app.after_request
    def rewrite(answer):
        if answer.is_json:
            answer.data = flask.json.dumps(server.rewrite(flask.request.path, answer.json))
        return answer

    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
