"""Find the Prefect API that the user has configured, or start one on loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from typing import IO

from catalogs.errors import CatalogError

NO_TELEMETRY = {"PREFECT_SERVER_ANALYTICS_ENABLED": "false", "DO_NOT_TRACK": "1"}
_USUAL_PORT = 4200
_START_SECONDS = 300
_STOP_SECONDS = 10


def is_configured() -> bool:
    """Whether Prefect has an API's address. Prefect takes seconds to load, so it is asked only if a file may say."""
    if "PREFECT_API_URL" in os.environ:
        return bool(os.environ["PREFECT_API_URL"])
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"))
    files = {profiles: b"api_url", Path(".env"): b"prefect_api_url", Path("prefect.toml"): b"url"}
    files[Path("pyproject.toml")] = b"[tool.prefect"
    if not any(path.is_file() and sign in path.read_bytes().lower() for path, sign in files.items()):
        return False
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url)


@dataclass(frozen=True)
class LocalServer:
    port: int
    process: subprocess.Popen
    log: IO[bytes]

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    @property
    def api_url(self) -> str:
        return f"{self.address}/api"

    def wait(self) -> None:
        """Return once the server answers."""
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            connection = HTTPConnection("127.0.0.1", self.port, timeout=5)
            with suppress(OSError):
                connection.request("GET", "/api/health")
                if connection.getresponse().status == 200:
                    return connection.close()
            time.sleep(0.1)
        self.log.seek(0)
        last_words = self.log.read().decode(errors="replace").strip().rpartition("\n")[2]
        raise CatalogError(f"The local Prefect server did not start: {last_words or 'it gave no reason'}")


@contextmanager
def local_server(port: int | None, settings: Mapping[str, str]) -> Iterator[LocalServer]:
    """A Prefect server that is starting in the background: call its ``wait``.

    Port 0 is any free one, and None is Prefect's usual one if that is free.
    """
    port = _free(port)
    api_url = f"http://127.0.0.1:{port}/api"
    environment = {**NO_TELEMETRY, **os.environ, "PREFECT_API_URL": api_url, **settings}
    command = [sys.executable, "-P", str(Path(__file__).with_name("server.py")), str(port)]
    with tempfile.TemporaryFile() as log:
        # In a session of its own, so that Ctrl-C lets flow runs report to it before it goes.
        process = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
        )
        try:
            yield LocalServer(port, process, log)
        finally:
            process.send_signal(signal.SIGTERM)
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
            process.communicate()


@contextmanager
def use_api(url: str) -> Iterator[None]:
    """Point Prefect at ``url``, in this process and those that it starts."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    os.environ["PREFECT_API_URL"] = url
    try:
        with temporary_settings({PREFECT_API_URL: url}):
            yield
    finally:
        del os.environ["PREFECT_API_URL"]


def _free(port: int | None) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
        try:
            probe.bind(("127.0.0.1", _USUAL_PORT if port is None else port))
        except (OSError, OverflowError):
            if port is None:
                return _free(0)
            raise CatalogError(
                f"Port {port} is not free. Choose another with --port, or set PREFECT_API_URL to use a running server."
            ) from None
        return probe.getsockname()[1]
