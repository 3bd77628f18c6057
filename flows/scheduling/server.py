"""A Prefect server on loopback that ends with the process that started it, even if that is killed.

Run as ``python server.py PORT``, with a pipe from that process as its standard input.
"""

import gc
import os
import sys
import threading


def _exit_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    os._exit(1)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # Collections among the lasting objects of its imports would slow the start.
    # The pipe stops being the standard input: on Windows, a library that looks at that would wait for our read.
    threading.Thread(target=_exit_with_parent, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    import uvicorn

    application = "prefect.server.api.server:create_app"
    uvicorn.run(application, factory=True, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
