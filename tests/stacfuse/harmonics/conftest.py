import pytest

from tests.support.fused_wood import publish_wood
from tests.support.jobs import succeed


@pytest.fixture(scope="session")
def wood(tmp_path_factory):
    return publish_wood(tmp_path_factory.mktemp("wood"))


@pytest.fixture(scope="session")
def wood_harmonics(wood, tmp_path_factory):
    """The folder and what the command said. Tiles meet inside the clearing."""
    out = tmp_path_factory.mktemp("harmonics")
    return out, succeed("harmonics", wood, out=out, tile_size=32, radius=16).out


@pytest.fixture(scope="session")
def one_year(tmp_path_factory):
    """A result that is quick to filter, and too short for change."""
    return publish_wood(tmp_path_factory.mktemp("year"), dates=7)
