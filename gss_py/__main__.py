"""`python -m gss_py` is the command line."""

import sys

from gss_py.cli import main

if __name__ == "__main__":
    sys.exit(main())
