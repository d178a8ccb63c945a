"""`python -m jaxdg`."""

import sys

from .cli import main

sys.exit(main())
