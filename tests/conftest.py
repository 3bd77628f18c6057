import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.support.fixtures"]

SHARED = Path(__file__).resolve().parents[2] / "shared"
_PREFECT_HOME = tempfile.TemporaryDirectory(prefix="prefect-")

# Set before any library reads them, and inherited by every process that a test starts.
_SETTINGS = ("PREFECT_", "AWS_", "GOOGLE_", "AZURE_", "EARTHDATA_", "CDSE_", "STACFUSE_")
for name in [name for name in os.environ if name.startswith(_SETTINGS)]:
    del os.environ[name]
os.environ |= {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_HOME": _PREFECT_HOME.name,
    "STACFUSE_CACHE_DIR": _PREFECT_HOME.name,
    "NETRC": os.devnull,
    "DO_NOT_TRACK": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    # In a file, since with keys in variables rasterio builds a boto3 session for each raster. S3 tests set those too.
    "AWS_SHARED_CREDENTIALS_FILE": str(Path(__file__).parent / "data" / "aws-keys.ini"),
    # Google's and Azure's chains then never ask for the machine's identity, or use a developer's own login.
    "NO_GCE_CHECK": "true",
    "CPL_GCE_SKIP": "YES",
    "CLOUDSDK_CONFIG": _PREFECT_HOME.name,
    "AZURE_TOKEN_CREDENTIALS": "EnvironmentCredential",
    "AWS_REGION": "us-east-1",
    "PROJ_NETWORK": "OFF",
    "OPENBLAS_NUM_THREADS": "1",
}

gc.set_threshold(50_000)  # As the command does: the libraries' lasting objects make each collection slow.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Whole jobs with every default, and what rests most on the raster and storage libraries.
_QUICK = (
    "catalogs/access/test_rasters.py",
    "catalogs/loading/test_decoding.py",
    "catalogs/loading/test_nasa_files.py",
    "catalogs/loading/test_values.py",
    "catalogs/search/test_api.py",
    "catalogs/search/test_folder.py",
    "catalogs/test_area_files.py",
    "catalogs/test_cogs.py",
    "catalogs/test_publishing.py",
    "catalogs/viewer/test_images.py",
    "flows/test_defaults.py::test_an_update_adds_dates_near_the_truth_and_then_has_nothing_to_do",
    "flows/test_defaults.py::test_a_first_run_killed_just_after_its_commit",
    "flows/test_defaults.py::test_a_server_and_a_store_that_fail_for_a_moment",
    "flows/test_job.py",
    "flows/test_stored_formats.py",
    "fusion_core/test_lanes.py",
    "fusion_core/test_tiling.py",
    "stacfuse/reports/test_folder.py",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only a short set, which needs no server to be installed")


def pytest_configure(config):
    if config.getoption("quick"):
        config.args = [str(Path(__file__).parent / name) for name in _QUICK]


def pytest_collection_modifyitems(items):
    """The long files first, so that no worker is left alone with one at the end."""
    order = (
        "tests/flows/test_prefect",
        "tests/test_bench",
        "tests/flows",
        "tests/test_docs",
        "tests/stacfuse",
        "tests/catalogs",
        "",
    )
    items.sort(key=lambda item: next(rank for rank, start in enumerate(order) if item.nodeid.startswith(start)))


def pytest_collection_finish():
    gc.freeze()  # All that was imported stays, so no collection need go over it.


@pytest.fixture(scope="session")
def seaweedfs_url():
    from tests.support.s3 import seaweedfs

    with seaweedfs() as url:
        yield url


@pytest.fixture(scope="session")
def azurite_url():
    from tests.support.azure import azurite

    with azurite() as url:
        yield url


@pytest.fixture
def s3(request, monkeypatch):
    """moto, or SeaweedFS if a test gives that as this fixture's parameter."""
    from tests.support.s3 import s3_server

    is_seaweedfs = getattr(request, "param", "moto") == "seaweedfs"
    with s3_server(monkeypatch, request.getfixturevalue("seaweedfs_url") if is_seaweedfs else None) as server:
        yield server


@pytest.fixture
def bucket(request, monkeypatch, tmp_path):
    """The URL of an empty bucket, or a folder, of the kind in this fixture's parameter. The environment leads to it."""
    from tests.support import azure, gcs, s3

    if request.param == "folder":
        yield str(tmp_path / "bucket")
    elif request.param == "azurite":
        yield azure.new_container(request.getfixturevalue("azurite_url"), monkeypatch)
    elif request.param == "gcs":
        with gcs.gcs_server(monkeypatch, tmp_path):
            yield f"gs://{gcs.BUCKET}"
    else:
        upstream = request.getfixturevalue("seaweedfs_url") if request.param == "seaweedfs" else None
        with s3.s3_server(monkeypatch, upstream) as server:
            url = server.new_bucket()
            if upstream:  # Nothing is refused here, so the relay would only cost time.
                monkeypatch.setenv("AWS_ENDPOINT_URL", upstream)
            yield url


@pytest.fixture(scope="session")
def shared():
    """The folder of real imagery, recorded responses and schemas that sits beside the checkout."""
    if not (SHARED / "data").is_dir():
        reason = "needs the reference data in a folder named 'shared' beside the checkout"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return SHARED
