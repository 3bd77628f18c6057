from contextlib import ExitStack

import pytest

from catalogs.access import documents
from tests.support.archive import Archive
from tests.support.providers import Provider
from tests.support.s3 import put_keys_in_variables


@pytest.fixture
def archive(tmp_path, shared):
    return Archive(tmp_path, shared)


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(documents, "PAUSES", tuple(pause / 1000 for pause in documents.PAUSES))


@pytest.fixture
def start_provider(tmp_path, shared, monkeypatch, short_pauses):
    """Starts the stand-in for a provider, and makes its name lead there."""
    put_keys_in_variables(monkeypatch)
    with ExitStack() as servers:

        def start(name):
            provider = servers.enter_context(Provider(name, tmp_path / name, shared))
            for variable, value in provider.environment.items():
                monkeypatch.setenv(variable, value)
            return provider

        yield start


@pytest.fixture
def planetary_computer(start_provider):
    return start_provider("planetary-computer")
