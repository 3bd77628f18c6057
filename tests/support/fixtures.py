import os
import shutil
from dataclasses import replace
from datetime import date
from functools import partial

import pytest
from filelock import FileLock

import stacfuse
from catalogs.simulation import simulate, write_catalog
from tests.support.jobs import succeed, thin_out


def _made_once(name, tmp_path_factory, make):
    """A folder that takes seconds to fill, so the first of pytest's workers to need it fills it for all."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / name
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            make(draft := tmp_path_factory.mktemp("draft"))
            draft.rename(folder)
    return folder


def _written_once(simulation, name, tmp_path_factory, all_bands=False):
    return _made_once(name, tmp_path_factory, partial(write_catalog, simulation, all_bands=all_bands)) / "catalog.json"


def _lister(simulation, catalog):
    def list_until(folder, day=None):
        if not folder.exists():
            shutil.copytree(catalog.parent, folder)
        return write_catalog(simulation, folder, until=day, all_bands=False)

    return list_until


@pytest.fixture(scope="session")
def farm():
    return simulate(size=72)


@pytest.fixture(scope="session")
def farm_catalog(farm, tmp_path_factory):
    """A year of the simulated farm. Copy it before changing it."""
    return _written_once(farm, "farm", tmp_path_factory)


@pytest.fixture(scope="session")
def farm_until(farm, farm_catalog):
    """``farm_until(folder, day)`` makes ``folder`` a catalog of the farm that lists what was there on ``day``."""
    return _lister(farm, farm_catalog)


@pytest.fixture(scope="session")
def farm_year(farm, farm_catalog, tmp_path_factory):
    """The result of the farm's whole year, with every default. Copy it before changing it."""
    job = {"catalog": farm_catalog, "bbox": farm.bbox, "start": 2021, "end": 2021}
    return stacfuse.open(_made_once("farm-year", tmp_path_factory, lambda out: succeed("run", **job, out=out)))


@pytest.fixture(scope="session")
def years():
    return simulate(size=24, start=date(2021, 1, 1), end=date(2023, 12, 31))


@pytest.fixture(scope="session")
def years_until(years, tmp_path_factory):
    """As `farm_until`."""
    return _lister(years, _written_once(years, "years", tmp_path_factory))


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


@pytest.fixture(scope="session")
def sparse_catalog(farm_until, tmp_path_factory):
    """Few of the farm's images, for tests in which they hardly matter: a small job's time goes into opening files."""
    catalog = farm_until(tmp_path_factory.mktemp("sparse") / "archive")
    for folder in thin_out(catalog):
        shutil.rmtree(folder)
    return catalog


@pytest.fixture(scope="session")
def sparse(spring, sparse_catalog):
    """`spring` on those."""
    return spring | {"catalog": sparse_catalog}


@pytest.fixture(scope="session")
def sparse_result(sparse, tmp_path_factory):
    out = tmp_path_factory.mktemp("sparse-result")
    succeed("run", **sparse, out=out)
    return out


@pytest.fixture(scope="session")
def six_bands():
    """A small farm through a summer with a fire."""
    fire = {"fires": 1, "fire_period": (date(2021, 7, 1),) * 2}
    return simulate(size=64, start=date(2021, 4, 15), end=date(2021, 9, 15), seed=1, **fire)


@pytest.fixture(scope="session")
def six_band_job(six_bands, tmp_path_factory):
    """The settings of a job on that farm, but for its variables."""
    catalog = _written_once(six_bands, "six-bands", tmp_path_factory, all_bands=True)
    return {"catalog": catalog, "bbox": six_bands.bbox, "start": "2021-05-01", "end": "2021-08-31", "step": 16}


@pytest.fixture(scope="session")
def nine_variables(six_band_job, tmp_path_factory):
    """The result of that job with every band, NDVI, NDMI and a formula. Copy it before changing it."""
    variables = ["blue", "green", "red", "nir", "swir1", "swir2", "ndvi", "NDMI", "ratio=nir / red"]

    def make(folder):
        result = stacfuse.run(**six_band_job, variables=variables, out=folder / "out", progress=False)
        (folder / "summary.txt").write_text(result.summary)

    folder = _made_once("nine", tmp_path_factory, make)
    return replace(stacfuse.open(folder / "out"), summary=(folder / "summary.txt").read_text())
