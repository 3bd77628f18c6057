"""One writer at a time, by conditional writes. A holder that dies loses its lease, with no clocks compared.

A lock library would need a server, or one cloud's own service. This needs only the store, be it a folder or a bucket.
"""

import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import psutil

from catalogs.errors import CatalogError
from catalogs.storage.store import Conflict, Store

logger = logging.getLogger(__name__)

_BEATS_PER_LEASE = 12
_ATTEMPTS = 8


class Lease:
    """The right to write to ``store``, held inside a ``with`` block.

    Each holder creates the next numbered file, and rewrites it as a heartbeat. A file that stays the same for
    ``seconds`` is a dead run's; so, at once, is one whose process is gone from this machine.
    The files lie in ``folder``. ``took_over`` tells whether a dead run's file was found there.
    """

    def __init__(self, store: Store, seconds: float = 60, *, folder: str = ".stacfuse/leases") -> None:
        self._store, self._seconds, self._folder = store, seconds, folder
        self.took_over = False
        self._key = ""
        self._holder = {
            "run": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "since": datetime.now(UTC).isoformat(timespec="seconds"),
            "machine": _machine(),
            "pid": os.getpid(),
        }
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="lease", daemon=True)
        self._new_folders: list[Path] = []
        self._renewed = 0.0

    def __enter__(self) -> Self:
        if folder := self._store.folder:
            self._new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
        for _ in range(_ATTEMPTS):
            if self._acquire():
                self._heart.start()
                return self
            time.sleep(random.uniform(0.05, 0.3))
        raise Conflict(f"Other runs keep starting on {self._store.location}. Let them finish, then run this one.")

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        # If the store is down, the file is left to go stale.
        with suppress(CatalogError):
            if self._is_ours():
                self._store.delete([self._key])
        with suppress(OSError):
            for folder in self._new_folders:
                folder.rmdir()

    def check(self) -> None:
        """Raise :class:`Conflict` if another run took this one for dead, as after a long sleep or outage."""
        if self._store.keys(self._folder) != [self._key] or not self._is_ours():
            raise Conflict(
                f"Another run took over {self._store.location} while this one was out of touch, "
                "so this one publishes nothing. Let the other finish."
            )

    def confirm(self) -> None:
        """As :meth:`check`, but with no request while the last heartbeat is too recent for a takeover."""
        # By the wall clock, which also counts the time that a machine was suspended.
        if abs(time.time() - self._renewed) > self._seconds / 2:
            self.check()

    def _acquire(self) -> bool:
        earlier = self._store.keys(self._folder)
        dead = {key: self._outlive(key) for key in earlier}
        numbers = [int(stem) for key in earlier if (stem := Path(key).stem).isdigit()]
        self._key = f"{self._folder}/{max(numbers, default=0) + 1}.json"
        self._renewed = time.time()
        try:
            self._store.create(self._key, self._record(0))
        except Conflict:
            return False
        # Numbers start again once the folder is empty, so two runs can create different files, and a new run's can
        # have a dead one's name. One sees the other.
        others = [key for key in self._store.keys(self._folder) if key != self._key]
        if any(key not in dead or self._read(key).get("run") != dead[key] for key in others):
            self._store.delete([self._key])
            return False
        self._store.delete(others)
        self.took_over = bool(others)
        return True

    def _outlive(self, key: str) -> str | None:
        """The run that held ``key``, once it is known to be gone; raise if it shows a sign of life."""
        holder = self._read(key)
        if not holder or (holder.get("machine") == self._holder["machine"] and not _is_running(holder["pid"])):
            return holder.get("run")
        started, told = time.monotonic(), False
        while time.monotonic() - started < self._seconds:
            time.sleep(self._seconds / _BEATS_PER_LEASE / 5)
            latest = self._read(key)
            if not latest:
                break
            if latest != holder:
                raise Conflict(
                    f"Another run is writing to {self._store.location} (process {latest.get('pid')} on "
                    f"{latest.get('host')}, since {latest.get('since')}). Let it finish, or choose another --out."
                )
            if not told and time.monotonic() - started > self._seconds / 4:
                logger.warning("An earlier run has gone silent. Waiting up to %.0f s to take over.", self._seconds)
                told = True
        return holder.get("run")

    def _beat(self) -> None:
        count = 0
        while not self._released.wait(self._seconds / _BEATS_PER_LEASE):
            count += 1
            with suppress(CatalogError):
                started = time.time()
                content, tag = self._store.get_with_tag(self._key)
                if self._holder["run"] != _parse(content).get("run"):
                    return
                # Conditional, or a holder that wakes up here would bring its lease back beside its successor's.
                self._store.replace(self._key, self._record(count), tag)
                self._renewed = started

    def _is_ours(self) -> bool:
        return self._read(self._key).get("run") == self._holder["run"]

    def _record(self, beat: int) -> bytes:
        return json.dumps(self._holder | {"beat": beat}).encode()

    def _read(self, key: str) -> dict[str, Any]:
        return _parse(self._store.get(key))


def _parse(content: bytes | None) -> dict[str, Any]:
    with suppress(ValueError):
        return json.loads(content or b"{}")
    return {}


def _machine() -> str:
    """The space in which a process id means something: containers on one host each have their own."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [
            Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
            Path("/proc/self/ns/pid").readlink().name,
        ]
    return uuid.uuid5(uuid.NAMESPACE_OID, " ".join(parts)).hex


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)
