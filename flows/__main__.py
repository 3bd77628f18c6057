"""``python -m flows`` is the ``stacfuse`` command."""

import sys

from stacfuse.__main__ import main

sys.exit(main())
