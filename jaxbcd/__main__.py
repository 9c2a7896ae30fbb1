"""`python -m jaxbcd` is the `jaxbcd` command."""

import sys

from jaxbcd._cli import main

if __name__ == "__main__":
    sys.exit(main())
