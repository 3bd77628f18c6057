import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from catalogs.errors import CatalogError, ServiceError
from catalogs.storage import Conflict, Lease, Store, connect
from tests.support.processes import free_port
from tests.support.s3 import KINDS

everywhere = pytest.mark.parametrize("bucket", ["folder", *KINDS, "azurite", "gcs"], indirect=True)


@pytest.fixture
def store(bucket):
    return Store.at(f"{bucket}/été 2021/")


@everywhere
def test_files_come_back_are_listed_copied_and_deleted(store, request):
    assert (store.get("a/b"), store.keys(), store.names()) == (None, [], [])
    for key in ("a/b", "a/c/d", "ab", "e"):
        store.put(key, key.encode())
    store.copy("e", "f/g")
    store.put("e", b"changed")
    assert (store.get("f/g"), store.keys("a"), store.names()) == (b"e", ["a/b", "a/c/d"], ["a", "ab", "e", "f"])
    store.clear("a")
    store.delete(["never/there", "f/g"])
    assert store.keys() == ["ab", "e"]
    # SeaweedFS goes on listing a folder for a while after it was emptied.
    assert store.names() == ["ab", "e"] or request.node.callspec.id == "seaweedfs"


@everywhere
def test_conditional_writes(store):
    store.create("key", b"first")
    _, tag = store.get_with_tag("key")
    with pytest.raises(Conflict):
        store.create("key", b"second")
    store.replace("key", b"the third", tag)
    with pytest.raises(Conflict):
        store.replace("key", b"fourth", tag)
    assert store.get("key") == b"the third"


@everywhere
def test_only_one_holds_the_lease_however_many_race(store):
    holders, most, start = [], [], threading.Barrier(6)

    def contend(_):
        start.wait()
        try:
            with Lease(store, seconds=6):
                holders.append(1)
                time.sleep(0.05)
                most.append(len(holders))
                holders.pop()
        except Conflict:
            pass

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(contend, range(6)))
    assert set(most) == {1}
    assert store.keys() == []


def test_a_new_holder_under_a_gone_holders_number_is_not_taken_over(tmp_path, monkeypatch):
    store, create = Store.at(tmp_path), Store.create
    store.create(".stacfuse/leases/1.json", b"")
    with ExitStack() as held:

        def after_another_has_begun(*arguments):
            monkeypatch.undo()
            store.delete([".stacfuse/leases/1.json"])
            held.enter_context(Lease(store, seconds=1.2))
            return create(*arguments)

        monkeypatch.setattr(Store, "create", after_another_has_begun)
        with pytest.raises(Conflict, match="Another run is writing"):
            Lease(store, seconds=6).__enter__()


@everywhere
def test_a_living_holder_is_named(store):
    with Lease(store, seconds=0.6), pytest.raises(Conflict, match=r"Another run is writing.*process \d+ on"):
        Lease(store).__enter__()


@everywhere
def test_a_silent_holder_on_another_machine_is_outlived(store):
    store.put(".stacfuse/leases/7.json", json.dumps({"run": "old", "machine": "elsewhere", "pid": 1}).encode())
    with Lease(store, seconds=0.3) as lease:
        lease.check()
        assert store.keys() == [".stacfuse/leases/8.json"]


@pytest.mark.parametrize("s3", KINDS, indirect=True)
def test_a_missing_bucket_and_an_unreachable_store_are_told_apart(s3, monkeypatch):
    with pytest.raises(CatalogError, match="The bucket does not exist"):
        Store.at("s3://no-such-bucket/x").get("key")
    monkeypatch.setitem(connect._RETRY, "max_retries", 0)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(ServiceError, match="cannot be reached"):
        Store.at("s3://bucket/x").put("key", b"")


def test_places_that_cannot_be_used(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(CatalogError, match="is a file"):
        Store.at(tmp_path / "file" / "out")
    with pytest.raises(CatalogError, match="credentials in the environment") as refusal:
        Store.at("s3://key:hunter2@bucket/x")
    assert "hunter2" not in str(refusal.value)
    assert Store.at((tmp_path / "a b").as_uri()) == Store.at(tmp_path / "a b")


def test_a_file_that_is_open_on_windows_is_waited_for_and_then_named(tmp_path, monkeypatch):
    store, unlink = Store.at(tmp_path), Path.unlink
    refusals = [PermissionError("[WinError 32] Der Prozess kann nicht auf die Datei zugreifen")] * 8

    def refusing(path, **options):
        if refusals:
            raise refusals.pop()
        unlink(path, **options)

    store.put("a.tif", b"1")
    monkeypatch.setattr(Path, "unlink", refusing)
    monkeypatch.setattr("catalogs.storage.store.time.sleep", lambda _: None)
    with pytest.raises(ServiceError, match="Another program has it open"):
        store.delete(["a.tif"])
    store.delete(["a.tif"])
    assert (store.keys(), refusals) == ([], [])
