"""`python -m mcg` is the `mcg` command."""

import sys

from mcg.cli import main

sys.exit(main())
