"""One e-mail to one person, through the installation's mail server."""

import contextlib
import smtplib
import socket
from datetime import UTC, datetime
from email.headerregistry import Address
from email.message import EmailMessage
from email.policy import SMTP

from cellfleet.app.services.callers import digest
from cellfleet.app.services.webhooks import connections
from cellfleet.app.services.webhooks.addresses import MailServer, email_address, parse_smtp_url
from cellfleet.app.services.webhooks.connections import Attempt
from cellfleet.app.services.webhooks.notices import Notice, as_html, as_text
from cellfleet.app.settings import Settings

NOT_SET_UP = "this server cannot send e-mail until CELLFLEET_SMTP_URL is set"


class _Client(smtplib.SMTP):
    """On a socket that is connected already, to the address that was checked."""

    def __init__(self, connected: socket.socket, server: MailServer, own_name: str) -> None:
        self._connected = connected
        super().__init__(server.host, server.port, own_name)

    def _get_socket(self, *_: object) -> socket.socket:
        return self._connected


def send(settings: Settings, recipient: str, notice: Notice, identity: str) -> Attempt:
    """The same `identity` gives the same Message-ID, by which mail programs drop a repeat."""
    if not (settings.smtp_url and settings.mail_from):
        return Attempt(None, NOT_SET_UP)
    server, sender = parse_smtp_url(settings.smtp_url.get_secret_value()), email_address(settings.mail_from)
    message = _compose(sender, recipient, notice, identity)

    def talk(plain: socket.socket) -> Attempt:
        try:
            _hand_over(plain, server, sender, recipient, message)
        except smtplib.SMTPException as error:
            return Attempt(None, _in_words(error))
        return Attempt(None, None)

    # Whoever runs the installation chose this server, so it may be on their private network.
    return connections.attempt(server.host, server.port, False, settings.webhook_timeout_s, talk)


def _compose(sender: str, recipient: str, notice: Notice, identity: str) -> bytes:
    message = EmailMessage(SMTP.clone(cte_type="7bit"))
    message["From"], message["To"] = Address("cellfleet", addr_spec=sender), recipient
    # "=?" would start an encoded word, in which a name could hide a line break.
    message["Subject"] = " ".join(notice.title.split()).replace("=?", "= ?")
    message["Date"] = datetime.now(UTC)
    message["Message-ID"] = f"<{digest(identity)[:24]}@{sender.partition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(as_text(notice))
    message.add_alternative(as_html(notice), subtype="html")
    return message.as_bytes()


def _hand_over(plain: socket.socket, server: MailServer, sender: str, recipient: str, message: bytes) -> None:
    is_wrapped = server.tls == "from the start"
    connected = connections.tls().wrap_socket(plain, server_hostname=server.host) if is_wrapped else plain
    with contextlib.closing(_Client(connected, server, sender.partition("@")[2])) as client:
        if server.tls == "starttls":
            client.starttls(context=connections.tls())
        if server.user:
            client.login(server.user, server.password)
        client.sendmail(sender, [recipient], message)
        with contextlib.suppress(OSError):
            client.quit()


def _in_words(error: smtplib.SMTPException) -> str:
    match error:
        case smtplib.SMTPAuthenticationError():
            return "the mail server refused the user or password in CELLFLEET_SMTP_URL"
        case smtplib.SMTPNotSupportedError():
            return f"the mail server offers no {'encryption' if 'STARTTLS' in str(error) else 'login'} on this port"
        case smtplib.SMTPRecipientsRefused():
            ((recipient, (code, _)),) = error.recipients.items()
            return f"the mail server refused {recipient}, with code {code}"
        case smtplib.SMTPSenderRefused():
            return f"the mail server refused the sender {error.sender}, with code {error.smtp_code}"
        case smtplib.SMTPResponseException():
            return f"the mail server refused the message, with code {error.smtp_code}"
    return "the mail server broke off, or is not a mail server"
