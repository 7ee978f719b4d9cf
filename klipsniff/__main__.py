"""`python -m klipsniff`."""

import sys

from klipsniff.cli.main import main

sys.exit(main())
