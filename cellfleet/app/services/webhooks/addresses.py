"""Where a message may go. Nothing here touches the network."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Literal, NamedTuple
from urllib.parse import unquote, urlsplit

from cellfleet.estimators.core.errors import InputError

# Clouds hand out the host's credentials at link-local addresses, and at these.
_METADATA = [
    ip_network(network)
    for network in ("100.100.100.200", "168.63.129.16", "192.0.0.192", "fd00:ec2::/32", "fd20:ce::254", "fd00:c1::/32")
]
_NAT64 = ip_network("64:ff9b::/96")
_EMAIL = re.compile(r"[\w+'&-]+(\.[\w+'&-]+)*@[a-z0-9-]+(\.[a-z0-9-]+)+", re.ASCII)


class Target(NamedTuple):
    secure: bool
    host: str
    port: int
    path: str


class MailServer(NamedTuple):
    host: str
    port: int
    tls: Literal["from the start", "starttls", "off"]
    user: str | None
    password: str


def email_address(text: str) -> str:
    """In lower case, as it is stored."""
    address = text.strip().lower()
    if not (text.isascii() and _EMAIL.fullmatch(address)):
        raise InputError("an e-mail address looks like name@example.com")
    return address


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


def parse_smtp_url(url: str) -> MailServer:
    """Mail leaves this host only under TLS, unless the URL says `?tls=off`."""
    form = "CELLFLEET_SMTP_URL looks like smtp://user:password@host:587, or smtps://; percent-encode the password"
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        raise InputError(form) from None
    is_bare = parts.path in ("", "/") and parts.query in ("", "tls=off", "tls=on") and not parts.fragment
    if parts.scheme not in ("smtp", "smtps") or not host or not is_bare:
        raise InputError(form)
    login = parts.username and unquote(parts.username), unquote(parts.password or "")
    if not f"{login[0]}{login[1]}".isascii():
        raise InputError("the user and password in CELLFLEET_SMTP_URL must be plain ASCII")
    if parts.scheme == "smtps":
        return MailServer(host, port or 465, "from the start", *login)
    is_plain = parts.query == "tls=off" or (is_loopback(host) and not parts.query)
    return MailServer(host, port or 587, "off" if is_plain else "starttls", *login)


def parse_url(url: str, public_only: bool) -> Target:
    """A host's name can only be judged when it is looked up, which is at each delivery."""
    if not (url.isascii() and url.isprintable()) or " " in url:
        raise InputError("a webhook's URL must be plain ASCII without spaces; percent-encode the rest")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        raise InputError("the URL's host or port is malformed") from None
    if parts.scheme not in ("http", "https") or not host or port == 0:
        raise InputError("a webhook's URL looks like https://host/path")
    if parts.username is not None:
        raise InputError("a webhook's URL cannot hold a user or password; check the signature instead")
    try:
        address = ip_address(host)
    except ValueError:
        pass
    else:
        check_address(address, public_only)
    secure = parts.scheme == "https"
    path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return Target(secure, host, port or (443 if secure else 80), path)


def check_address(address: IPv4Address | IPv6Address, public_only: bool) -> None:
    """The installation's own admins may use its private network. The admin of a few fleets may not."""
    if isinstance(address, IPv6Address):
        translated = IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    if address.is_link_local or any(address in network for network in _METADATA):
        raise InputError("webhooks are not sent to link-local or cloud metadata addresses")
    if address.is_unspecified or address.is_multicast or (address.is_reserved and not address.is_loopback):
        raise InputError("the address is not that of one host")
    if public_only and not address.is_global:
        raise InputError("an admin of only some fleets can send only to public addresses")
