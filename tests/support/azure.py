"""Azurite, Microsoft's emulator of Blob Storage, on loopback."""

import base64
import os
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

from azure.storage.blob import BlobServiceClient

from tests.support.processes import free_port, running, server_program, wait_for

ACCOUNT, KEY = "farm", base64.b64encode(b"a key for tests").decode()


@contextmanager
def azurite():
    """The URL of its one account."""
    program, port = server_program("azurite-blob", "Azurite (on npm, the package azurite)"), free_port()
    words = ["--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence", "--silent"]
    words += ["--disableTelemetry", "--skipApiVersionCheck"]
    with tempfile.TemporaryDirectory(prefix="azurite-") as folder:
        log, environment = Path(folder, "log"), os.environ | {"AZURITE_ACCOUNTS": f"{ACCOUNT}:{KEY}"}
        with running(program, *words, log=log, cwd=folder, env=environment) as process:
            wait_for(lambda: "listens" in log.read_text() or process.poll() is not None, log.read_text)
            assert process.poll() is None, log.read_text()
            yield f"http://127.0.0.1:{port}/{ACCOUNT}"


def new_container(url, monkeypatch):
    name = f"container-{uuid.uuid4().hex[:8]}"
    BlobServiceClient(url, {"account_name": ACCOUNT, "account_key": KEY}).create_container(name)
    for variable, value in {"ACCOUNT_NAME": ACCOUNT, "ACCOUNT_KEY": KEY, "ENDPOINT": url}.items():
        monkeypatch.setenv(f"AZURE_STORAGE_{variable}", value)
    return f"az://{name}"
