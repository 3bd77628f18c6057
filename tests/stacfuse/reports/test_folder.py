import shutil

import pytest

from catalogs.errors import CatalogError
from catalogs.storage import Store
from stacfuse.reports import ReportFolder


def folder(path, command="profile", overwrite=False):
    return ReportFolder(Store.at(path), command, ["a.csv", "b.csv"], overwrite)


def test_a_second_run_replaces_the_first_and_leaves_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    folder(tmp_path).write(b"first", {"a.csv": b"1", "b.csv": b"1"})
    folder(tmp_path).write(b"second", {"a.csv": b"2"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "notes.txt", "report.html"]
    assert (tmp_path / "a.csv").read_bytes() == b"2"


@pytest.mark.parametrize("name", ["a.csv", "report.html"])
@pytest.mark.parametrize("after_a_run", [False, True])
def test_a_file_of_somebody_elses_or_an_edited_one_is_kept(tmp_path, name, after_a_run):
    if after_a_run:
        folder(tmp_path).write(b"page", {"a.csv": b"1"})
    (tmp_path / name).write_text("mine")
    with pytest.raises(CatalogError, match=f"{name}.*--overwrite"):
        folder(tmp_path).write(b"page", {"a.csv": b"2"})
    assert (tmp_path / name).read_text() == "mine"
    folder(tmp_path, overwrite=True).write(b"page", {"a.csv": b"2"})
    assert (tmp_path / name).read_text() != "mine"


def test_another_commands_report_is_kept(tmp_path):
    folder(tmp_path, "validate").write(b"page", {})
    with pytest.raises(CatalogError, match=r"report\.html"):
        folder(tmp_path).check()


@pytest.mark.parametrize("last_written", ["unfinished.txt", "a.csv", "b.csv", "report.html"])
@pytest.mark.parametrize("after_a_run", [False, True])
def test_the_tables_of_runs_that_were_cut_short_are_still_ours(tmp_path, monkeypatch, last_written, after_a_run):
    put = Store.put

    def put_and_stop(store, key, content):
        put(store, key, content)
        if key.endswith(last_written):
            raise KeyboardInterrupt

    if after_a_run:
        folder(tmp_path).write(b"page", {"a.csv": b"0", "b.csv": b"0"})
    with monkeypatch.context() as patch:
        patch.setattr(Store, "put", put_and_stop)
        for content in (b"1", b"2"):
            with pytest.raises(KeyboardInterrupt):
                folder(tmp_path).write(b"page", {"a.csv": content, "b.csv": content})
    (tmp_path / "b.csv#1").write_text("half")
    shutil.copytree(tmp_path, edited := tmp_path.with_name(f"{tmp_path.name}-edited"))
    folder(tmp_path).write(b"last", {"a.csv": b"3"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "report.html"]

    (edited / "a.csv").write_text("mine")
    with pytest.raises(CatalogError, match=r"holds a\.csv, not as"):
        folder(edited).check()
