"""``python -m stacfuse`` is the ``stacfuse`` command."""

import gc
import sys

from stacfuse._neighbours import claim_names
from stacfuse._startup import prepare_process


def main() -> int:
    prepare_process()
    claim_names()

    from stacfuse import cli

    status = cli.main()
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(main())
