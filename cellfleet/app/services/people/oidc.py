"""Signing in through the company's OpenID Connect provider: the code flow, with PKCE."""

import base64
import contextlib
import hashlib
import hmac
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import quote

import httpx
from joserfc import jws, jwt
from joserfc.errors import JoseError
from joserfc.jwk import KeySet
from pydantic import BaseModel
from sqlalchemy import Connection

from cellfleet.app.services.callers import digest
from cellfleet.app.services.webhooks.connections import tls
from cellfleet.app.settings import Settings
from cellfleet.store import people
from cellfleet.store.database import Record

CALLBACK_PATH = "/sign-in/oidc"

_TIMEOUT_S = 10
_CLOCKS_DIFFER_S = 120
# Only those with a public key. With a shared one, or none, whoever has the client's secret could sign.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)] + ["EdDSA", "Ed25519"]

_log = logging.getLogger(__name__)


class RefusedError(Exception):
    """In words for the person who is signing in."""


class Identity(NamedTuple):
    subject: str
    email: str | None
    is_verified: bool


class _Provider(BaseModel):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str | None = None
    token_endpoint_auth_methods_supported: list[str] = ["client_secret_basic"]


def _derived(secret: str, purpose: str) -> str:
    """The browser keeps one secret in a cookie, from which the state, the nonce and the verifier follow."""
    return digest(f"{purpose}/{secret}")


@contextlib.contextmanager
def _provider(settings: Settings) -> Iterator[tuple[httpx.Client, _Provider]]:
    issuer = (settings.oidc_issuer or "").rstrip("/")
    try:
        with httpx.Client(timeout=_TIMEOUT_S, verify=tls(), trust_env=False) as client:
            provider = _Provider(**_json(client.get(f"{issuer}/.well-known/openid-configuration")))
            if provider.issuer.rstrip("/") != issuer:
                raise ValueError(f"it calls itself {provider.issuer}, which CELLFLEET_OIDC_ISSUER must equal")
            yield client, provider
    except (httpx.HTTPError, httpx.InvalidURL, JoseError, ValueError, KeyError, TypeError) as error:
        _log.warning("the OpenID provider failed: %s: %s", type(error).__name__, error)
        what = "cannot be reached" if isinstance(error, httpx.TransportError) else "gave an answer that cannot be used"
        raise RefusedError(f"your company's sign-in {what}; the server's log has the cause") from None


def _json(answer: httpx.Response) -> Any:
    if not answer.is_success:
        raise ValueError(f"{answer.url.path} answered {answer.status_code}: {answer.text[:200]!r}")
    return answer.json()


def authorization_url(settings: Settings, secret: str) -> str:
    challenge = hashlib.sha256(_derived(secret, "verifier").encode()).digest()
    query = {
        "response_type": "code",
        "client_id": settings.oidc_client_id,
        "redirect_uri": f"{settings.public_url}{CALLBACK_PATH}",
        "scope": "openid email",
        "state": _derived(secret, "state"),
        "nonce": _derived(secret, "nonce"),
        "code_challenge": base64.urlsafe_b64encode(challenge).rstrip(b"=").decode(),
        "code_challenge_method": "S256",
    }
    with _provider(settings) as (_, provider):
        return str(httpx.URL(provider.authorization_endpoint).copy_merge_params(query))


def identify(settings: Settings, secret: str, state: str, code: str) -> Identity:
    """Who the provider says came back with this code."""
    if not hmac.compare_digest(digest(state), digest(_derived(secret, "state"))):
        raise RefusedError("this sign-in was not started in this browser; try again")
    with _provider(settings) as (client, provider):
        tokens = _redeem(client, provider, settings, secret, code)
        claims = _checked(tokens["id_token"], client, provider, settings.oidc_client_id or "", secret)
        if "email" not in claims and provider.userinfo_endpoint:
            headers = {"Authorization": f"Bearer {tokens['access_token']}"}
            about = _json(client.get(provider.userinfo_endpoint, headers=headers))
            claims = about if about["sub"] == claims["sub"] else claims
        email = claims.get("email")
        # Lower case would turn some other letters, such as the kelvin sign, into ours.
        email = email.lower() if isinstance(email, str) and email.isascii() and email.isprintable() else None
        return Identity(f"{provider.issuer} {claims['sub']}", email, claims.get("email_verified") in (True, "true"))


def _redeem(client: httpx.Client, provider: _Provider, settings: Settings, secret: str, code: str) -> Any:
    client_id = settings.oidc_client_id or ""
    password = settings.oidc_client_secret.get_secret_value() if settings.oidc_client_secret else None
    form = {
        "grant_type": "authorization_code",
        "code": code,
        "redirect_uri": f"{settings.public_url}{CALLBACK_PATH}",
        "code_verifier": _derived(secret, "verifier"),
    }
    if password and "client_secret_basic" in provider.token_endpoint_auth_methods_supported:
        login = quote(client_id, safe=""), quote(password, safe="")
        return _json(client.post(provider.token_endpoint, data=form, auth=login))
    form |= {"client_id": client_id} | ({"client_secret": password} if password else {})
    return _json(client.post(provider.token_endpoint, data=form))


def _checked(id_token: str, client: httpx.Client, provider: _Provider, client_id: str, secret: str) -> dict[str, Any]:
    keys = KeySet.import_key_set(_json(client.get(provider.jwks_uri)))
    registry = jws.JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
    claims = jwt.decode(id_token, keys, registry=registry).claims
    jwt.JWTClaimsRegistry(
        leeway=_CLOCKS_DIFFER_S,
        iss={"essential": True, "value": provider.issuer},
        aud={"essential": True, "value": client_id},
        azp={"value": client_id},
        nonce={"essential": True, "value": _derived(secret, "nonce")},
        sub={"essential": True},
        exp={"essential": True},
    ).validate(claims)
    return claims


def admit(connection: Connection, identity: Identity, link_token: str | None) -> Record:
    """The invited person who this is. The first time, their link or a verified address shows that."""
    known = people.by_oidc_subject(connection, identity.subject)
    if link_token:
        person = people.by_link(connection, digest(link_token))
        if person is None:
            raise RefusedError("this link has been used or has run out; ask an admin for a new one")
        if known and known.id != person.id:
            raise RefusedError(f"that company account is already {known.name}'s; sign in to another")
    elif known:
        return known
    elif not (identity.email and identity.is_verified):
        raise RefusedError("the first time, open the link in your invitation, and sign in from there")
    elif (person := people.by_email(connection, identity.email)) is None:
        raise RefusedError(f"nobody has invited {identity.email}; ask an admin")
    elif person.signs_in_by == "oidc":
        # Companies give a former employee's address to a new one.
        raise RefusedError(f"another company account has {identity.email}; ask an admin for a new link")
    people.set_way_in(connection, person.id, oidc_subject=identity.subject)
    return person
