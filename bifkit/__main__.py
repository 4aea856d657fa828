"""`python -m bifkit`, which is the same as the `bifkit` command."""

import sys

from bifkit._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
