"""`python -m jaxkf` is the `jaxkf` command."""

import sys

from jaxkf.cli import main

sys.exit(main())
