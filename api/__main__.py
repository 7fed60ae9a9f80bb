"""`python -m matchwright`."""

import sys

from matchwright.cli import main

sys.exit(main())
