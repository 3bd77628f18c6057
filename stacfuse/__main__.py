"""``python -m stacfuse`` is the ``stacfuse`` command."""

import sys

from stacfuse._neighbours import claim_names


def main() -> int:
    claim_names()

    from stacfuse import cli

    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
