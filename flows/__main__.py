"""``python -m flows`` is the ``stacfuse`` command."""

import sys

from stacfuse.cli import main

sys.exit(main())
