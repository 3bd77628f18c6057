"""An S3 server on loopback, moto or SeaweedFS, behind a relay that can refuse, delay or cut off a request."""

import http.client
import logging
import os
import tempfile
import threading
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import boto3
from moto.server import create_backend_app
from werkzeug.datastructures import EnvironHeaders
from werkzeug.serving import make_server

from tests.support.processes import free_port, running, server_program, wait_for

KINDS = ("moto", "seaweedfs")
KEYS = {"AWS_ACCESS_KEY_ID": "test-key-id", "AWS_SECRET_ACCESS_KEY": "test-secret-value"}
_NOT_RELAYED = ("connection", "transfer-encoding", "date", "server", "expect")


class S3Server:
    """``refuse(method, path)`` says which requests get a 503. ``requests`` logs each method and path."""

    def __init__(self, application):
        self._application = application
        self.refuse = lambda method, path: False
        self.requests = []
        self.url = ""

    def __call__(self, environ, start_response):
        request = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        self.requests.append(request)
        if self.refuse(*request):
            return refusal(environ, start_response)
        return self._application(environ, start_response)

    def client(self):
        return boto3.client("s3", endpoint_url=self.url)

    def new_bucket(self):
        name = f"bucket-{uuid.uuid4().hex[:8]}"
        self.client().create_bucket(Bucket=name)
        return f"s3://{name}"


def refusal(environ, start_response, status="503 Service Unavailable"):
    environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
    start_response(status, [("Content-Type", "application/xml")])
    return [b"<Error><Code>SlowDown</Code></Error>"]


@contextmanager
def serving(application):
    """The URL of a WSGI application on loopback."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}"
    finally:
        server.shutdown()
        server.server_close()


def put_keys_in_variables(monkeypatch):
    """And nowhere else."""
    for name, value in (KEYS | {"AWS_SHARED_CREDENTIALS_FILE": os.devnull}).items():
        monkeypatch.setenv(name, value)


@contextmanager
def s3_server(monkeypatch, upstream=None):
    """A running server, which this process and its children find through AWS_ENDPOINT_URL.

    It is moto, unless ``upstream`` gives the URL of another.
    """
    server = S3Server(relay(upstream) if upstream else _moto())
    put_keys_in_variables(monkeypatch)
    with serving(server) as server.url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        yield server


def _moto():
    # moto checks a condition and writes in two steps; the real service does both at once.
    moto, one_at_a_time = create_backend_app("s3"), threading.Lock()

    def application(environ, start_response):
        with one_at_a_time:
            return list(moto(environ, start_response))

    return application


def relay(upstream):
    """A WSGI application that passes each request on as it is, so that its signature holds."""

    def application(environ, start_response):
        length = int(environ.get("CONTENT_LENGTH") or 0)
        body, headers = environ["wsgi.input"].read(length), dict(EnvironHeaders(environ))
        if len(body) < length:  # The sender died.
            start_response("400 Bad Request", [])
            return []
        connection = http.client.HTTPConnection(upstream.removeprefix("http://"), timeout=120)
        try:
            connection.request(environ["REQUEST_METHOD"], environ["RAW_URI"], body or None, headers)
            answer = connection.getresponse()
            kept = [(name, value) for name, value in answer.getheaders() if name.lower() not in _NOT_RELAYED]
            start_response(f"{answer.status} {answer.reason}", kept)
            return [answer.read()]
        finally:
            connection.close()

    return application


@contextmanager
def seaweedfs():
    """The URL of a SeaweedFS that checks signatures against the tests' keys."""
    program = server_program("weed", "SeaweedFS (on conda-forge, the package seaweedfs)")
    parts = ("master", "volume", "filer", "s3")
    ports = {f"{part}.port{kind}": free_port() for part in parts for kind in ("", ".grpc")}
    with tempfile.TemporaryDirectory(prefix="seaweedfs-") as folder:
        words = ["server", "-s3", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
        words += ["-volume.max=500", "-master.volumeSizeLimitMB=256", "-volume.preStopSeconds=0", "-s3.port.iceberg=0"]
        words += ["-master.peers=none", *(f"-{name}={port}" for name, port in ports.items())]
        log, url = Path(folder, "log"), f"http://127.0.0.1:{ports['s3.port']}"
        with running(program, *words, log=log, cwd=folder, env=os.environ | KEYS) as process:

            def is_up():
                assert process.poll() is None, log.read_text()
                with suppress(OSError):
                    connection = http.client.HTTPConnection("127.0.0.1", ports["s3.port"], timeout=5)
                    connection.request("GET", "/healthz")
                    return connection.getresponse().status == 200

            wait_for(is_up, log.read_text)
            try:
                yield url
            finally:
                process.kill()
