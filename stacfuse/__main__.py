"""``python -m stacfuse`` is the ``stacfuse`` command."""

import gc
import sys

from stacfuse._neighbours import claim_names


def main() -> int:
    # Imports make half a million lasting objects. Going over them again and again would be a fifth of a small job.
    gc.set_threshold(50_000)
    claim_names()

    from stacfuse import cli

    status = cli.main()
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(main())
