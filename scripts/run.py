"""``mpirun -n 2 python scripts/run.py [CASE]``: ``popfem run``, with the invasion example by default."""

import sys

from popfem.cli.main import main
from popfem.examples import EXAMPLES

if __name__ == "__main__":
    main(["run", *sys.argv[1:]], default_case=EXAMPLES["invasion"])
