"""Updates in processes of their own, each behind a relay that plants faults at chosen requests."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tests.support.jobs import Outcome, stacfuse
from tests.support.s3 import refusal, relay, serving

KILLS = ("killed before a request", "killed after a request")
FREEZE = "frozen until another writer has taken over"
RIVAL = "second writer"
REQUEST_FAULTS = ("refused request", "lost answer", "dropped connection", "slow request", "stalled request")

# Far shorter than in real use, so that takeovers and time-outs fit in.
_LEASE_SECONDS, _PATIENCE = 3, (2, 30, 60)
_PRELOADED = [__name__, "tests.support.preloaded"]


class Writer:
    """One ``stacfuse *words``. ``faults`` maps the number of a request to what happens at it.

    ``rival`` runs another update to its end. ``planted`` counts the faults that did happen.
    """

    def __init__(
        self, words: list[str], upstream: str, faults: Mapping[int, str], rival: Callable[[], object] = lambda: None
    ) -> None:
        self._words, self._forward, self._faults, self._rival = words, relay(upstream), faults, rival
        self._numbers, self._rivals = itertools.count(1), list[threading.Thread]()
        self.planted: Counter[str] = Counter()
        self.requests = 0

    def run(self) -> Outcome | None:
        """The outcome, or None if the process was killed."""
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        receiver, sender = context.Pipe(duplex=False)
        with serving(self._answer) as url:
            environment = os.environ | {"AWS_ENDPOINT_URL": url}
            self._process = context.Process(target=_command, args=(self._words, environment, sender), daemon=True)
            self._process.start()
            self._process.join()
            for thread in self._rivals:
                thread.join()
        # Not by the exit status: when two threads ask the fork server for it at once, one of them is told 255.
        if receiver.poll():
            return receiver.recv()
        if not any(self.planted[kill] for kill in KILLS):
            raise RuntimeError("An update crashed. Its traceback is above.")
        return None

    def _answer(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        self.requests = next(self._numbers)
        fault = self._faults.get(self.requests)
        if fault is None or not self._process.is_alive():
            return self._forward(environ, start_response)
        self.planted[fault] += 1
        if fault in ("killed after a request", "lost answer", "dropped connection"):
            self._forward(environ, lambda *_: None)
            environ["CONTENT_LENGTH"] = "0"
        if fault in KILLS:
            self._process.kill()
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
        self._signal(signal.SIGSTOP if freezes else 0)
        try:
            self._rival()
        finally:
            self._signal(signal.SIGCONT)

    def _signal(self, number: int) -> None:
        if self._process.is_alive() and self._process.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._process.pid, number)


def _command(words: list[str], environment: dict[str, str], sender: Any) -> None:
    from catalogs.storage import Lease, connect

    os.environ.update(environment)
    Lease.__init__.__defaults__, connect.PATIENCE = (_LEASE_SECONDS,), _PATIENCE
    sender.send(stacfuse(*words))
