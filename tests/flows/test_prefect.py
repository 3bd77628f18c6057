"""A real Prefect server, the deployments of deploy/prefect.yaml, a worker, and `stacfuse serve`."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest
import requests
from werkzeug import Request, Response

from catalogs.result import open_result
from catalogs.storage import Lease, Store
from catalogs.storage.clouds.login import unset_empty_variables
from flows.flow_runs import secrets_in_environment
from flows.scheduling.api import is_configured, local_server, use_api
from flows.scheduling.events import emit_confirmed_patches
from flows.scheduling.server import __file__ as server_script
from tests.support.file_server import FileServer
from tests.support.jobs import assert_same_values, flags, stacfuse, succeed
from tests.support.processes import QUICK_START, free_port, running, wait_for
from tests.support.s3 import serving

DEPLOY = Path(__file__).parents[2] / "deploy"
ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
# Registering every kind of block is a quarter of a server's start. Saving a block registers its own kind.
SERVER = {"PREFECT_SERVER_UI_ENABLED": "false", "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false"} | QUICK_START


class Api:
    def __init__(self, url, home):
        self.url = url
        self.environment = {"PREFECT_API_URL": url, "PREFECT_HOME": str(home), "PREFECT_WORKER_QUERY_SECONDS": "3"}
        self.environment |= QUICK_START

    def __call__(self, method, path, **body):
        for _ in range(5):  # The server answers 503 while SQLite is locked, and Prefect's own client asks again.
            response = requests.request(method, f"{self.url}/{path}", json=body or None, timeout=120)
            if response.status_code != 503:
                break
            time.sleep(1)
        response.raise_for_status()
        return response.json() if response.content else None

    def command(self, program, *words, cwd=None):
        command = [Path(sys.executable).with_name(program), *words]
        return subprocess.run(command, cwd=cwd, env=os.environ | self.environment, capture_output=True, text=True)

    def save_block(self, name, block):
        with use_api(self.url):
            block.save(name)

    def run_script(self, path, *words):
        """In this process, which has Prefect loaded."""
        with use_api(self.url), patch("sys.argv", [str(path), *words]):
            runpy.run_path(str(path), run_name="__main__")

    def ended(self, **filters):
        runs = self("POST", "flow_runs/filter", sort="START_TIME_DESC", **filters)
        return [run for run in runs if run["state_type"] in ENDED]

    def of_run(self, kind, run):
        return self("POST", f"{kind}/filter", flow_runs={"id": {"any_": [run["id"]]}})

    def log(self, run):
        records = self("POST", "logs/filter", logs={"flow_run_id": {"any_": [run["id"]]}})
        return "\n".join(record["message"] for record in records)


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    home = tmp_path_factory.mktemp("prefect")
    with local_server(0, SERVER | {"PREFECT_HOME": str(home)}) as server:
        server.wait()
        yield Api(server.api_url, home)


def kill_with_children(process, but=None):
    for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            if but not in member.cmdline():
                member.kill()


def write_job(path, **settings):
    path.write_text(json.dumps(settings, default=str))
    return path


def test_a_worker_completes_a_scheduled_run_and_an_ad_hoc_one(api, sparse, sparse_result, s3, tmp_path):
    from prefect.blocks.system import Secret
    from prefect.workers.process import ProcessWorker

    deploy, bucket = shutil.copytree(DEPLOY, tmp_path / "deploy"), s3.new_bucket()
    template = ProcessWorker.get_default_base_job_template()
    api("POST", "work_pools/", name="stacfuse", type="process", base_job_template=template)
    # The worker's own environment points nowhere, so only the block can lead to the bucket.
    api.save_block("store", Secret(value=s3.url))
    secrets, nowhere = {"AWS_ENDPOINT_URL": "store"}, {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}"}
    write_job(deploy / "jobs" / "example.yaml", **sparse, out=f"{bucket}/scheduled", secrets=secrets)
    registered = api.command("prefect", "--no-prompt", "deploy", "--all", cwd=deploy)
    assert registered.returncode == 0, registered.stdout + registered.stderr

    update, ad_hoc = (api("GET", f"deployments/name/stacfuse-{name}") for name in ("update/example", "run/ad-hoc"))
    assert update["schedules"][0]["schedule"]["cron"] == "0 5 * * *"
    form = ad_hoc["parameter_openapi_schema"]
    assert form["required"] == ["bbox", "start", "end", "out"]
    assert form["properties"]["start"]["format"] == "date"
    assert "estarfm" in form["definitions"]["MethodName"]["enum"]
    assert all(field["description"] for field in form["properties"].values())

    soon = {"interval": 86_400, "anchor_date": (datetime.now(UTC) + timedelta(seconds=20)).isoformat()}
    api("PATCH", f"deployments/{update['id']}", schedules=[{"schedule": soon, "active": True}])
    settings = {key: sparse[key] for key in ("start", "end", "step", "method")} | {"out": f"{bucket}/ad-hoc"}
    settings |= {"bbox": ",".join(map(str, sparse["bbox"])), "catalog": str(sparse["catalog"])}
    api("POST", f"deployments/{ad_hoc['id']}/create_flow_run", parameters=settings | {"more": {"secrets": secrets}})
    log, environment = tmp_path / "worker.log", os.environ | api.environment | nowhere
    ours = {"deployments": {"id": {"any_": [update["id"], ad_hoc["id"]]}}}
    with running("prefect", "worker", "start", "--pool", "stacfuse", log=log, env=environment, cwd=tmp_path):
        wait_for(lambda: len(api.ended(**ours)) == 2, log.read_text, pause=3)

    runs = api.ended(**ours)
    assert [run["state_type"] for run in runs] == ["COMPLETED"] * 2, log.read_text()
    assert sorted(run["auto_scheduled"] for run in runs) == [False, True]
    for run, name in zip(runs, ("scheduled", "ad-hoc"), strict=True):
        assert_same_values(f"{bucket}/{name}", sparse_result)
        tasks = api.of_run("task_runs", run)
        assert sorted(task["name"].split("-")[0] for task in tasks) == ["fit", "fuse", "publish", "search"]
        [artifact] = api.of_run("artifacts", run)
        assert "3 dates" in artifact["data"]
        assert "data:image/png;base64," in artifact["data"]


def test_a_killed_worker_blocks_nothing_and_stale_inputs_are_notified(api, sparse, s3, tmp_path):
    from prefect.blocks.notifications import CustomWebhookNotificationBlock as Webhook
    from prefect.workers.process import ProcessWorker

    deploy, out, log = shutil.copytree(DEPLOY, tmp_path / "deploy"), s3.new_bucket(), tmp_path / "log"
    text = (deploy / "prefect.yaml").read_text()
    (deploy / "prefect.yaml").write_text(
        text.replace("name: stacfuse", "name: other").replace("name: example", "name: old")
    )
    api(
        "POST",
        "work_pools/",
        name="other",
        type="process",
        base_job_template=ProcessWorker.get_default_base_job_template(),
    )
    write_job(deploy / "jobs" / "example.yaml", **sparse | {"end": "2022-06-01", "step": 160}, out=out)
    # The first release's limit of one run, whose slot a killed run holds. Deploying again lifts it.
    limit = {"concurrency_limit": 1, "concurrency_options": {"collision_strategy": "CANCEL_NEW"}}
    flow = api("POST", "flows/", name="stacfuse-update")["id"]
    deployment = api("POST", "deployments/", name="old", flow_id=flow, **limit)["id"]
    api("PATCH", f"v2/concurrency_limits/deployment:{deployment}", active_slots=1)
    assert api.command("prefect", "--no-prompt", "deploy", "--name", "old", cwd=deploy).returncode == 0
    assert api("GET", f"deployments/{deployment}")["global_concurrency_limit"] is None

    def tick():
        run = api("POST", f"deployments/{deployment}/create_flow_run", tags=[])["id"]
        return lambda: state if (state := api("GET", f"flow_runs/{run}")["state"])["type"] in ENDED else None

    worker = partial(
        running, "prefect", "worker", "start", "--pool", "other", log=log, env=os.environ | api.environment
    )
    messages = []
    with serving(
        Request.application(lambda request: messages.append(request.get_data(as_text=True)) or Response())
    ) as url:
        api.save_block("team", Webhook(name="team", url=url, json_data={"text": "{{body}}"}, allow_private_urls=True))
        notify = partial(api.run_script, deploy / "notify.py")
        with pytest.raises(SystemExit, match=r"^Prefect has no block"):
            notify("custom-webhook/taem")
        for _ in range(2):
            notify("custom-webhook/team")
        assert len(api("POST", "automations/filter")) == 1

        with worker() as process:
            s3.refuse, killed = lambda _, path: path.endswith(".tif"), tick()
            wait_for(lambda: any(path.endswith(".tif") for _, path in s3.requests), log.read_text)
            kill_with_children(process)
        s3.refuse = lambda *_: False
        with worker():
            with Lease(Store.at(out), seconds=1):
                assert wait_for(tick(), log.read_text, pause=3)["name"] == "Skipped"
            assert wait_for(tick(), log.read_text, pause=3)["name"] == "Completed"
        assert killed()["name"] == "Crashed"
        wait_for(lambda: messages, "the notification", 60)
    assert f"The fine inputs of {out}/catalog.json end on 2021-12" in messages[0]

    def emitted():
        events = api("POST", "events/filter", filter={"event": {"prefix": ["stacfuse."]}})["events"]
        return [event["event"] for event in events if event["resource"]["prefect.resource.name"] == out]

    # The server acts on an event at once, and stores it some seconds later.
    wait_for(lambda: len(emitted()) >= 2, "the stored events", 60, pause=1)
    assert sorted(emitted()) == ["stacfuse.inputs.stale", "stacfuse.result.published"]


def test_run_goes_through_the_flow_and_retries_a_stage(api, sparse, sparse_result, sparse_catalog, tmp_path):
    before = len(api.ended())
    with FileServer(sparse_catalog.parent) as server:
        retries = {"task_runs": {"state": {"name": {"any_": ["AwaitingRetry"]}}}}
        waited = []
        server.fail("/catalog.json", 503, when=lambda _: not waited)
        words = flags(**sparse | {"catalog": f"{server.url}/catalog.json?sig=hunter2"}, out=tmp_path / "out")
        log = tmp_path / "log"
        with running("stacfuse", "run", *words, log=log, env=os.environ | api.environment) as process:
            waited += wait_for(lambda: api("POST", "task_runs/filter", **retries), log.read_text, pause=1)
            assert process.wait(300) == 0, log.read_text()
    assert len(api.ended()) == before + 1
    run = api.ended()[0]
    assert run["state_type"] == "COMPLETED"
    assert "hunter2" not in json.dumps(run) + api.log(run) + log.read_text()
    assert_same_values(tmp_path / "out", sparse_result)


def test_confirmed_patches_reach_prefect_once_even_after_a_kill(api, farm_year, tmp_path):
    def events():
        found = api("POST", "events/filter", filter={"event": {"name": ["stacfuse.changes.confirmed"]}})["events"]
        return [event["payload"] for event in found]

    with use_api(api.url):
        succeed("changes", farm_year.store.location, out=tmp_path / "maps", min_area=0)
        # As if the run had died before it noted what it had sent.
        (tmp_path / "maps" / ".stacfuse" / "announced").unlink()
        assert "Up to date" in succeed("changes", farm_year.store.location, out=tmp_path / "maps", min_area=0).out
        emit_confirmed_patches(Store.at(tmp_path), farm_year.manifest, [[{"hectares": 1.0}]])
    wait_for(lambda: any(one["patches"] == [{"hectares": 1.0}] for one in events()), "the last event", 60, pause=1)
    (payload,) = (one for one in events() if "maps" in one["catalog"])
    assert len(payload["patches"]) == open_result(tmp_path / "maps").manifest.provenance["counts"]["confirmed_patches"]
    assert payload["message"].startswith("Newly confirmed in ")


def test_a_fault_in_the_flow_is_one_message_and_is_not_retried(api, sparse, tmp_path):
    done = api.command("stacfuse", "run", *flags(**sparse | {"bbox": "10,10,10.1,10.1"}, out=tmp_path / "out"))
    assert done.returncode == 1
    assert done.stderr.count("has no landsat-c2-l2 items") == 1
    run = api.ended()[0]
    assert run["state_type"] == "FAILED"
    assert "has no landsat-c2-l2 items" in api.log(run)
    assert "Traceback" not in done.stderr + api.log(run)
    assert [task["run_count"] for task in wait_for(lambda: api.of_run("task_runs", run), "the task", pause=1)] == [1]


def test_serve_needs_no_set_up_and_goes_on_after_it_was_killed(sparse, sparse_result, s3, tmp_path):
    out, port, log = s3.new_bucket(), free_port(), tmp_path / "log"
    job = write_job(tmp_path / "my farm.v2.yaml", **sparse, out=out, schedule="* * * * *")
    api = Api(f"http://127.0.0.1:{port}/api", tmp_path)
    environment = os.environ | SERVER | {"PREFECT_HOME": str(tmp_path / "home")}
    serve = partial(running, "stacfuse", "serve", job, "--port", port, log=log, env=environment)

    s3.refuse = lambda _, path: path.endswith(".tif")
    with serve() as process:
        wait_for(lambda: any(path.endswith(".tif") for _, path in s3.requests), log.read_text)
        [deployment] = api("POST", "deployments/filter")
        # As the first release left it: with a limit of one run, whose slot the dying run holds.
        api("PATCH", f"deployments/{deployment['id']}", concurrency_limit=1)
        api("PATCH", f"v2/concurrency_limits/deployment:{deployment['id']}", active_slots=1)
        kill_with_children(process, but=server_script)
    s3.refuse = lambda *_: False
    s3.requests.clear()

    with serve() as process:
        wait_for(lambda: "Serving" in log.read_text() or process.poll(), log.read_text)
        wait_for(lambda: len(api.ended()) >= 2, log.read_text, pause=2)
        ended = [(run["state_type"], run["auto_scheduled"]) for run in api.ended()]
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 0
    assert (ended[-1][0], ended[-2]) == ("CRASHED", ("COMPLETED", True))
    assert not any(method == "PUT" and "/ndvi/c/" in path for method, path in s3.requests), "a tile was fused again"
    assert "Traceback" not in log.read_text()
    assert_same_values(out, sparse_result)
    with pytest.raises(requests.ConnectionError):
        api("GET", "health")


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"schedule": None}, "has no 'schedule'"),
        ({"schedule": "daily"}, "no cron expression"),
        ({"schedule": "0 5 31 2 *"}, "never comes"),
        ({"schedule": "0 5 31 apr,jun *"}, "never comes"),
        *(({"schedule": cron}, "Prefect") for cron in ("@daily", "0 5 29 2 *", "0 5 L * *", "0 5 31 2 mon")),
        ({"timezone": "Paris"}, "Unknown timezone"),
        ({"method": "kalmann"}, "Did you mean 'kalman'"),
        ({"dry_run": True}, "never publish"),
        ({"out": "."}, "holds other files"),
        ({"out": "one"}, "the same 'out'"),
        ({"name": "first"}, "the same 'name'"),
    ],
)
def test_serve_checks_every_job_before_it_starts(sparse, change, expected, tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_port()}/api")
    first = write_job(tmp_path / "first.yaml", **sparse, out="one", schedule="0 5 * * *")
    second = write_job(tmp_path / "second.yaml", **sparse | {"out": "two", "schedule": "0 5 * * *"} | change)
    assert expected in stacfuse("serve", first, second).message


def test_an_api_in_a_profile_counts_as_configured(tmp_path):
    (tmp_path / "profiles.toml").write_text('active = "a"\n[profiles.a]\nPREFECT_API_URL = "http://127.0.0.1:1/api"\n')
    script = "from flows.scheduling.api import is_configured; assert is_configured()"
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"PREFECT_HOME": str(tmp_path)}, check=True)
    assert not is_configured()


def test_an_empty_secret_counts_as_unset(monkeypatch):
    monkeypatch.setattr("flows.flow_runs._secret", lambda _: "")
    with secrets_in_environment({"AWS_SESSION_TOKEN": "token"}):
        assert "AWS_SESSION_TOKEN" not in unset_empty_variables(("AWS_",))
    assert "AWS_SESSION_TOKEN" not in os.environ
