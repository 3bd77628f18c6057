"""A short slice of benchmarks/soak."""

from benchmarks.soak import Soak
from tests.support.s3 import s3_server


def test_half_a_year_of_updates_with_faults(seaweedfs_url, monkeypatch, tmp_path):
    with s3_server(monkeypatch, seaweedfs_url) as server:
        out = server.new_bucket()
    monkeypatch.setenv("AWS_ENDPOINT_URL", seaweedfs_url)
    soak = Soak(out, seaweedfs_url, tmp_path, updates=3, days=48, faults=30, seed=1, method="kalman")
    report = soak.run(keep_seconds=15)
    assert report.violations == []
    assert report.faults.total() >= 30
    assert min(report.events[name] for name in ("updates killed", "reads of the newest revision")) > 0
    assert report.figures["final dates"] > 0
