"""Where a webhook may point. Nothing here touches the network."""

from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import NamedTuple
from urllib.parse import urlsplit

from cellfleet.estimators.core.errors import InputError

# Clouds hand out the host's credentials at link-local addresses, and at these.
_METADATA = [
    ip_network(network)
    for network in ("100.100.100.200", "168.63.129.16", "192.0.0.192", "fd00:ec2::/32", "fd20:ce::254", "fd00:c1::/32")
]
_NAT64 = ip_network("64:ff9b::/96")


class Target(NamedTuple):
    secure: bool
    host: str
    port: int
    path: str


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
        raise InputError("a key that is limited to fleets can send webhooks only to public addresses")
