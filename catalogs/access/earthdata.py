"""Earthdata Login, with the variables and the .netrc entry that earthaccess reads.

earthaccess itself is not used: it brings s3fs and botocore, and cannot be pointed at another login host.
Redirects are followed here, one at a time, so that no credential leaves NASA's hosts.
"""

import base64
import ipaddress
import json
import netrc
import os
import threading
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from time import time
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

import requests
from requests.auth import HTTPBasicAuth

from catalogs.access import documents
from catalogs.errors import CatalogError, ServiceError, redact

_LOGIN_HOST = "urs.earthdata.nasa.gov"
_NASA_HOSTS = (".earthdata.nasa.gov", ".earthdatacloud.nasa.gov")
# The Alaska Satellite Facility keeps NASA's radar products, behind the same login.
_ASF_HOSTS = ("datapool.asf.alaska.edu", "sentinel1.asf.alaska.edu", "cumulus.asf.alaska.edu")
_MOST_REDIRECTS = 10
_TOKEN_SECONDS = 3600
_HOW = (
    f"Make a free account at https://{_LOGIN_HOST}, then set EARTHDATA_TOKEN, or EARTHDATA_USERNAME and "
    f"EARTHDATA_PASSWORD, or add a line for {_LOGIN_HOST} to ~/.netrc."
)

_logging_in = threading.Lock()
_thread = threading.local()


class LoginError(CatalogError):
    """The login is missing, has expired or was refused. No item is to blame, so none is skipped for it."""


def needs_login(url: str) -> bool:
    """Whether ``url`` is on a host that may be sent the login."""
    address = urlsplit(url)
    is_nasas = address.hostname in _ASF_HOSTS or (address.hostname or "").endswith(_NASA_HOSTS)
    return (is_nasas and address.scheme == "https") or _origin(url) == _stand_in()


def check_login() -> None:
    """Raise LoginError unless there is a login that is, as far as can be told without a file, good."""
    _token()


def get(url: str, headers: dict[str, str] | None = None) -> requests.Response:
    """The unread answer at the end of the redirects from ``url``, after trying again where that may help."""
    return documents.with_retries(url, lambda: _follow(url, headers or {}))


def _follow(first_url: str, headers: dict[str, str]) -> requests.Response:
    url, token = first_url, _token()
    for _ in range(_MOST_REDIRECTS):
        is_nasas, at_login = needs_login(url), _origin(url) == _login_origin()
        login = _password() if at_login and not os.environ.get("EARTHDATA_TOKEN") else None
        if login and (token is None or urlsplit(url).path.startswith("/oauth/")):
            auth: requests.auth.AuthBase = HTTPBasicAuth(*(part.encode() for part in login))
        else:
            auth = _Bearer(token if is_nasas else None)
        response = _session(is_nasas).get(
            url, headers=headers, auth=auth, allow_redirects=False, stream=True, timeout=documents.TIMEOUTS
        )
        # With no valid login, the last redirect is to the page with the login form.
        asks_again = at_login and response.ok and "text/html" in response.headers.get("Content-Type", "")
        if not response.is_redirect:
            if is_nasas and (response.status_code in (401, 403) or asks_again):
                with response:
                    terms = _terms_to_accept(response)
                if terms:
                    raise LoginError(
                        f"NASA refused {redact(first_url)} until the Earthdata account accepts the data's terms. Do "
                        f"that at {terms} and run this again."
                    )
                break
            return response
        response.close()
        url = urljoin(url, response.headers["Location"])
    raise LoginError(
        f"NASA refused the Earthdata login for {redact(first_url)}. It may have expired, or the account may not have "
        f"accepted the data's terms. Renew it at https://{_LOGIN_HOST}."
    )


def _terms_to_accept(refusal: requests.Response) -> str | None:
    """The page to which a refusal points. Of its query, only the public id of NASA's application is kept."""
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        address = urlsplit(refusal.json()["resolution_url"])
        public = [pair for pair in parse_qsl(address.query) if pair[0] == "client_id"]
        url = address._replace(query=urlencode(public), fragment="").geturl()
        if needs_login(url) and url.isprintable():
            return url
    return None


class _Bearer(requests.auth.AuthBase):
    """Given even with no token, because requests would otherwise add whatever .netrc holds for the host."""

    def __init__(self, token: str | None) -> None:
        self._token = token

    def __call__(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        if self._token:
            request.headers["Authorization"] = f"Bearer {self._token}"
        return request


def _session(is_nasas: bool) -> requests.Session:
    """NASA's cookies stand for the login, so other hosts get a session of their own."""
    sessions = vars(_thread).setdefault("sessions", {})
    return sessions.get(is_nasas) or sessions.setdefault(is_nasas, requests.Session())


def _token() -> str | None:
    """None where the login service issues no tokens, and takes the password when a redirect leads to it."""
    if token := os.environ.get("EARTHDATA_TOKEN", "").strip():
        if not token.isascii() or len(token.split()) > 1:
            raise LoginError("EARTHDATA_TOKEN holds spaces or other characters that no token has. Copy it again.")
        if (expiry := _expiry(token)) and expiry <= datetime.now(UTC):
            raise LoginError(
                f"The Earthdata token in EARTHDATA_TOKEN expired on {expiry:%Y-%m-%d}. Make a new one at "
                f"https://{_LOGIN_HOST}, or unset it and give EARTHDATA_USERNAME and EARTHDATA_PASSWORD."
            )
        return token
    if (login := _password()) is None:
        raise LoginError(f"NASA's files need an Earthdata login, and none was found. {_HOW}")
    with _logging_in:
        return _issued_token(_login_origin(), login, int(time() // _TOKEN_SECONDS))


@lru_cache(maxsize=4)
def _issued_token(origin: str, login: tuple[str, str], _hour: int) -> str | None:
    url, auth = f"{origin}/api/users/find_or_create_token", HTTPBasicAuth(*(part.encode() for part in login))
    response = documents.with_retries(
        url, lambda: requests.post(url, auth=auth, allow_redirects=False, timeout=documents.TIMEOUTS)
    )
    if response.status_code in (400, 401, 403):
        raise LoginError(f"Earthdata Login refused the user name or the password. Check them at https://{_LOGIN_HOST}.")
    try:
        return str(response.json()["access_token"]) if response.status_code == 200 else None
    except (ValueError, LookupError, TypeError):
        raise ServiceError(f"{url} sent no token. Try again later, or set EARTHDATA_TOKEN.") from None


def _password() -> tuple[str, str] | None:
    user, password = os.environ.get("EARTHDATA_USERNAME"), os.environ.get("EARTHDATA_PASSWORD")
    if user and password:
        return user, password
    path = Path(os.environ.get("NETRC") or Path.home() / ("_netrc" if os.name == "nt" else ".netrc"))
    try:
        machines = netrc.netrc(path).hosts
    except FileNotFoundError:
        return None
    except (OSError, UnicodeError, netrc.NetrcParseError):
        # The parser's own message quotes the word at fault, which may be a password.
        raise LoginError(f"Cannot read {path}. Write: machine {_LOGIN_HOST} login USER password PASSWORD") from None
    entry = machines.get(urlsplit(_login_origin()).hostname or "") or machines.get(_LOGIN_HOST)
    return (entry[0], entry[2]) if entry and entry[0] and entry[2] else None


def _expiry(token: str) -> datetime | None:
    """The end that a JSON web token states."""
    with suppress(ValueError, LookupError, TypeError, OverflowError, OSError):
        return datetime.fromtimestamp(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"], UTC)
    return None


def _login_origin() -> str:
    return _stand_in() or f"https://{_LOGIN_HOST}"


def _stand_in() -> str | None:
    """A server on this machine may stand in for all of NASA's. A mirror elsewhere is sent no login."""
    url = os.environ.get("STACFUSE_EARTHDATA_URL", "")
    host = urlsplit(url).hostname or ""
    with suppress(ValueError):
        if host == "localhost" or ipaddress.ip_address(host).is_loopback:
            return _origin(url)
    return None


def _origin(url: str) -> str:
    address = urlsplit(url)
    return f"{address.scheme}://{address.netloc}".lower()
