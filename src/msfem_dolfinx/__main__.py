"""`python -m msfem_dolfinx`, the same as `msfem`."""

import sys

from msfem_dolfinx.cli import main

sys.exit(main())
