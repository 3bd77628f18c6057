"""Tell the user how far a job has come."""

import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """A line for each stage, and more as a long one goes on. With no ``say`` it is silent."""

    def __init__(self, say: Callable[[str], object] = lambda _: None) -> None:
        self.say, self._has_compiled = say, False

    @contextmanager
    def stage(self, title: str, total: int | None = None, done: int = 0) -> Iterator[Callable[[], None]]:
        """Yields the function to call as each of ``total`` parts ends; ``done`` of them already have."""
        with self._noticing_compilation(), self._stage(title, total, done) as advance:
            yield advance

    @contextmanager
    def _noticing_compilation(self) -> Iterator[None]:
        if "numba" not in sys.modules:
            yield
            return
        from numba.core import event

        class Listener(event.Listener):
            def on_start(_, __: object) -> None:
                if not self._has_compiled:
                    self._has_compiled = True
                    self.say("Compiling the kernels, which takes up to a minute the first time only")

            def on_end(_, __: object) -> None:
                pass

        with event.install_listener("numba:compile", Listener()):
            yield

    @contextmanager
    def _stage(self, title: str, total: int | None, done: int) -> Iterator[Callable[[], None]]:
        self.say(title + (f" ({done:,} done by an earlier run)" if done else ""))
        last_line = time.monotonic()

        def advance() -> None:
            nonlocal done, last_line
            done += 1
            if time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                self.say(f"  {done:,} of {total:,}")
                last_line = time.monotonic()

        yield advance


class _Bars(Progress):
    @contextmanager
    def _stage(self, title: str, total: int | None, done: int) -> Iterator[Callable[[], None]]:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description:<34}", markup=False),
            progress.BarColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True) if total else progress.TimeElapsedColumn(),
        )
        with progress.Progress(*columns, console=Console(stderr=True)) as bars:
            bar = bars.add_task(title, total=total, completed=done)
            yield lambda: bars.advance(bar)
            bars.update(bar, total=total or 1, completed=total or 1)


def chosen_progress(is_shown: bool) -> Progress:
    """Bars on a terminal, plain lines in a log or a notebook, or nothing."""
    if not is_shown:
        return Progress()
    return (_Bars if sys.stderr.isatty() else Progress)(lambda line: print(line, file=sys.stderr, flush=True))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def labelled(rows: Mapping[str, Sequence[str]]) -> str:
    """Each group of lines, with its label beside the first."""
    return "\n".join(f"  {'' if i else name:<10}{line}" for name, lines in rows.items() for i, line in enumerate(lines))


def shell_word(text: str) -> str:
    """``text`` as one word of a command that the user may paste. Windows' prompt does not know single quotes."""
    return subprocess.list2cmdline([text]) if sys.platform == "win32" else shlex.quote(text)
