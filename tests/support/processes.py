"""Real processes: jobs that are killed or starved at a chosen write, and servers that are always cleaned up."""

import contextlib
import multiprocessing
import os
import re
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
QUICK_START = {"PYTHONPATH": str(Path(__file__).with_name("startup"))}


def start_command(words, *, at=None, nth=1, then="die"):
    """Start ``stacfuse *words``. Before its ``nth`` write of a key that matches ``at``, it does ``then``.

    "die" is kill -9, "freeze" is SIGSTOP, and "fill" lets no file grow from there on, as on a full disk.
    Returns the process and a pipe that will hold its outcome.
    """
    # Forking from a server that has the imports saves seconds for each process.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "tests.support.preloaded"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_command, args=(words, dict(os.environ), at, nth, then, sender), daemon=True)
    process.start()
    return process, receiver


def finish(started):
    """The outcome of `start_command`, or None if the process was killed."""
    process, receiver = started
    process.join(600)
    assert process.exitcode in (0, -signal.SIGKILL), process.exitcode
    return None if process.exitcode else receiver.recv()


def _command(words, environment, at, nth, then, sender):
    from catalogs.storage import Store
    from stacfuse.__main__ import main
    from tests.support.jobs import outcome_of

    # As in a terminal: a test run that was started in the background ignores Ctrl-C, and passes that on.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.clear()
    os.environ.update(environment)
    write, matches = Store._put, []

    def watched(store, key, *rest):
        if at and re.search(at, key):
            matches.append(key)
            if len(matches) == nth and then == "fill":
                resource.setrlimit(resource.RLIMIT_FSIZE, (16, 16))
            elif len(matches) == nth:
                os.kill(os.getpid(), signal.SIGKILL if then == "die" else signal.SIGSTOP)
        write(store, key, *rest)

    Store._put = watched
    sys.argv = ["stacfuse", *map(str, words)]
    sender.send(outcome_of(main))


@contextlib.contextmanager
def running(*command, log, **options):
    """A program of this environment, in the background with its output in ``log``. It is killed with its children."""
    program = Path(sys.executable).parent / command[0]
    with log.open("wb") as output:
        process = subprocess.Popen(
            [program, *map(str, command[1:])], stdout=output, stderr=output, start_new_session=True, **options
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
            process.terminate()
            process.wait(20)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def server_program(name, what):
    """The path of a program that .ci/run installs in .servers, or that is on the PATH. Without it the test skips."""
    folders = [ROOT / ".servers" / part for part in ("seaweedfs/bin", "node_modules/.bin")]
    if found := shutil.which(name, path=os.pathsep.join([*map(str, folders), os.environ["PATH"]])):
        return found
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def wait_for(condition, what, seconds=300, pause=0.2):
    """The first true answer of ``condition``. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(pause)
    return answer


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
