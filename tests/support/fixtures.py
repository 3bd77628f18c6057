import pytest

from catalogs.simulation import simulate, write_catalog
from tests.support.jobs import succeed


@pytest.fixture(scope="session")
def farm():
    return simulate(size=72)


@pytest.fixture(scope="session")
def farm_catalog(farm, tmp_path_factory):
    """A year of the simulated farm. Copy it before changing it."""
    return write_catalog(farm, tmp_path_factory.mktemp("farm"))


@pytest.fixture(scope="session")
def spring(farm, farm_catalog):
    """The settings of a quick job: four tiles, three dates."""
    period = {"start": "2021-02-01", "end": "2021-03-10", "step": 16}
    return {"catalog": farm_catalog, "bbox": farm.bbox, **period, "method": "kalman", "tile_size": 48}


@pytest.fixture(scope="session")
def spring_result(spring, tmp_path_factory):
    """What an undisturbed run of that job publishes. Copy it before changing it."""
    out = tmp_path_factory.mktemp("spring")
    succeed("run", **spring, out=out)
    return out
