"""`python -m fem_sibia` is the command `fem-sibia`."""

import sys

from fem_sibia.cli import main

sys.exit(main())
