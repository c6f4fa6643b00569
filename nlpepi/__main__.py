"""``python -m nlpepi``."""

import sys

from nlpepi.cli import main

if __name__ == "__main__":
    sys.exit(main())
