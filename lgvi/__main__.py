"""`python -m lgvi` is the `lgvi` command."""

import sys

from ._cli.main import main

sys.exit(main())
