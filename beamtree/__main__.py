"""`python -m beamtree`."""

import sys

from beamtree.cli import main

if __name__ == "__main__":
    sys.exit(main())
