"""A Prefect server on loopback that ends with the process that started it, even if that is killed.

Run as ``python server.py PORT``, with a pipe from that process as its standard input.
"""

import gc
import os
import sys
import threading


def _exit_with_parent() -> None:
    # Not through sys.stdin, whose lock would hold up an ordinary exit.
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # Collections among the lasting objects of its imports would slow the start.
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    import uvicorn

    application = "prefect.server.api.server:create_app"
    uvicorn.run(application, factory=True, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
