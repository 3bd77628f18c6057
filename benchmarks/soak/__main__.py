"""Two simulated years of updates on SeaweedFS, with 1,000 seeded faults. It exits with 1 if a promise was broken."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import boto3

from benchmarks.soak import Soak
from tests.support.s3 import KEYS, seaweedfs


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--updates", type=int, default=32)
    parser.add_argument("--days", type=int, default=23, help="between two updates")
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="multiscale")
    parser.add_argument("--keep-seconds", type=float, default=60, help="keep_days, in seconds of real time")
    settings = vars(parser.parse_args())
    keep_seconds = settings.pop("keep_seconds")

    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ |= KEYS | {"AWS_REGION": "us-east-1", "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
    os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.devnull, "PREFECT_API_URL": ""}
    with seaweedfs() as url, tempfile.TemporaryDirectory() as folder:
        os.environ["AWS_ENDPOINT_URL"] = url
        boto3.client("s3").create_bucket(Bucket="soak")
        soak = Soak("s3://soak/result", url, Path(folder), **settings)
        report = soak.run(keep_seconds, lambda line: print(line, file=sys.stderr, flush=True))
    rows = {
        "faults in all": report.faults.total(),
        **report.faults,
        **dict(sorted(report.events.items())),
        **report.figures,
    }
    for name, value in rows.items():
        print(f"{name:<48}{value:>10.5g}")
    print("\n".join(report.violations) or "No promise was broken.")
    return bool(report.violations)


if __name__ == "__main__":
    sys.exit(main())
