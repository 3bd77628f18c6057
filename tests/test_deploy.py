"""What can be checked of the container files without a container engine."""

import json
import re
import shlex
import sys
from pathlib import Path

import boto3
import pytest
import requests
import yaml

from flows import load_job
from flows.job.request import Request
from tests.support.s3 import s3_server

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
RESOURCES = list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
PODS = [resource["spec"]["template"] for resource in RESOURCES if resource["kind"] == "Deployment"]


def test_the_example_job_is_valid():
    assert Request.resolve(load_job(DEPLOY / "jobs" / "example.yaml"), update=True).job.schedule


def test_the_image_copies_what_exists_and_is_not_root():
    text = (DEPLOY / "Dockerfile").read_text()
    sources = [name for line in re.findall(r"^COPY (?!--)(.*)", text, re.MULTILINE) for name in line.split()[:-1]]
    assert {"fusion_core", "catalogs", "flows"} < set(sources)
    assert all((ROOT / name).exists() for name in sources)
    assert int(re.findall(r"^USER (\w+)", text, re.MULTILINE)[-1]) > 0
    assert all(pod["spec"]["securityContext"]["runAsNonRoot"] for pod in PODS)


def test_compose_publishes_ports_on_loopback_and_names_only_its_own_hosts():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert len(ports) == 2
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert (
        set(re.findall(r"://([a-z][\w-]*):", json.dumps(SERVICES)))
        == {"s3", "prefect", "dask-scheduler"}
        <= SERVICES.keys()
    )


def test_each_kubernetes_service_selects_a_pod():
    services = {
        resource["metadata"]["name"]: resource["spec"] for resource in RESOURCES if resource["kind"] == "Service"
    }
    assert all(spec["selector"] in [pod["metadata"]["labels"] for pod in PODS] for spec in services.values())
    addresses = {(name, str(spec["ports"][0]["port"])) for name, spec in services.items()}
    assert set(re.findall(r"://([\w-]+):(\d+)", json.dumps(PODS))) == addresses


def test_every_program_is_installed():
    commands = [shlex.split(service["command"]) for service in SERVICES.values() if "build" in service]
    commands += [pod["spec"]["containers"][0]["command"] for pod in PODS]
    assert all(Path(sys.executable).with_name(words[0]).exists() for words in commands if words[0] != "sh")


def test_the_cors_rule_lets_a_web_page_ask_for_ranges():
    with pytest.MonkeyPatch.context() as monkeypatch, s3_server(monkeypatch) as server:
        bucket = server.new_bucket().removeprefix("s3://")
        rule = json.loads((DEPLOY / "cors.json").read_text())
        boto3.client("s3", endpoint_url=server.url).put_bucket_cors(Bucket=bucket, CORSConfiguration=rule)
        asking = {"Origin": "http://127.0.0.1:1", "Access-Control-Request-Method": "GET"}
        answer = requests.options(f"{server.url}/{bucket}/a.tif", headers=asking, timeout=30).headers
    assert answer["Access-Control-Allow-Headers"] == "Range"
    assert "Content-Range" in answer["Access-Control-Expose-Headers"]
