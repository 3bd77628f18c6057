"""Updates in processes of their own, each behind a relay that plants faults at chosen requests."""

import contextlib
import faulthandler
import itertools
import multiprocessing
import os
import re
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import psutil

from tests.support.jobs import Outcome, stacfuse
from tests.support.s3 import refusal, relay, serving

KILLS = ("killed before a request", "killed after a request")
AIMED_KILLS = {
    "killed just after a commit": r"/result/collection\.json$",
    "killed between a profile's tables": r"/result-profile/fields\.csv$",
}
"""Each follows the write of a key that matches. A request chosen by its number would seldom be that one."""
FREEZE = "frozen until another writer has taken over"
RIVAL = "second writer"
REQUEST_FAULTS = ("refused request", "lost answer", "dropped connection", "slow request", "stalled request")

# Far shorter than in real use, so that takeovers and time-outs fit in.
_LEASE_SECONDS, _PATIENCE = 3, (2, 30, 60)
_PRELOADED = [__name__, "tests.support.preloaded", "stacfuse.analyses.profiles", "stacfuse.analyses.seasons"]


class Crash(Exception):
    """An update ended with no outcome, and no kill had been planted."""


class Writer:
    """One ``stacfuse *words``. ``faults`` maps the number of a request to what happens at it.

    ``aimed`` is one of `AIMED_KILLS`, and ``rival`` runs another update to its end. ``planted`` counts the faults that
    did happen.
    """

    def __init__(
        self,
        words: list[str],
        upstream: str,
        faults: Mapping[int, str],
        aimed: str | None = None,
        rival: Callable[[], object] = lambda: None,
    ) -> None:
        self._words, self._forward, self._faults, self._rival = words, relay(upstream), faults, rival
        self._numbers, self._rivals = itertools.count(1), list[threading.Thread]()
        self._aimed, self._started, self._ended = aimed, threading.Event(), threading.Event()
        self.planted: Counter[str] = Counter()
        self.requests = 0

    def run(self) -> Outcome | None:
        """The outcome, or None if the process was killed."""
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        receiver, sender = context.Pipe(duplex=False)
        with serving(self._answer) as url:
            environment = os.environ | {"AWS_ENDPOINT_URL": url}
            # No other thread may ask for its status: the fork server tells that once, and the second is told 255.
            process = context.Process(target=_command, args=(self._words, environment, sender), daemon=True)
            process.start()
            self._process = psutil.Process(process.pid)
            self._started.set()
            process.join()
            self._ended.set()
            for thread in self._rivals:
                thread.join()
        if receiver.poll():
            return receiver.recv()
        if not any(self.planted[kill] for kill in (*KILLS, *AIMED_KILLS)):
            raise Crash(f"An update crashed with the status {process.exitcode}, after {dict(self.planted)}.")
        return None

    def _answer(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        self.requests = next(self._numbers)
        fault = self._faults.get(self.requests)
        is_write = environ["REQUEST_METHOD"] == "PUT"
        if self._aimed and is_write and re.search(AIMED_KILLS[self._aimed], environ["PATH_INFO"]):
            fault = self._aimed
        self._started.wait()
        if fault is None or self._ended.is_set():
            return self._forward(environ, start_response)
        self.planted[fault] += 1
        if fault in ("killed after a request", "lost answer", "dropped connection", *AIMED_KILLS):
            self._forward(environ, lambda *_: None)
            environ["CONTENT_LENGTH"] = "0"
        if fault in (*KILLS, *AIMED_KILLS):
            self._signal(signal.SIGKILL)
        elif fault in (RIVAL, FREEZE):
            self._rivals.append(threading.Thread(target=self._contend, args=(fault == FREEZE,)))
            self._rivals[-1].start()
        elif fault == "dropped connection":
            with contextlib.suppress(OSError):
                environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        elif fault in ("slow request", "stalled request"):
            time.sleep(0.3 if fault == "slow request" else _PATIENCE[0] + 0.2)
        if fault in (RIVAL, FREEZE, "slow request"):
            return self._forward(environ, start_response)
        return refusal(environ, start_response, "500 Internal Server Error")

    def _contend(self, freezes: bool) -> None:
        if freezes:
            self._signal(signal.SIGSTOP)
        try:
            self._rival()
        finally:
            self._signal(signal.SIGCONT)

    def _signal(self, number: int) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):  # psutil also notices that an id has gone to a new process.
            self._process.send_signal(number)


def _command(words: list[str], environment: dict[str, str], sender: Any) -> None:
    from catalogs.storage import Lease, connect

    faulthandler.enable()  # A crash in compiled code would otherwise say nothing.
    os.environ.update(environment)
    Lease.__init__.__defaults__, connect.PATIENCE = (_LEASE_SECONDS,), _PATIENCE
    sender.send(stacfuse(*words))
