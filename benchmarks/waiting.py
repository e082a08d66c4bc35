"""How long a user waits for some examples with their pictures, at the defaults and with --quick."""

import sys
from functools import partial

from steady import best, measure

from popfem.examples import EXAMPLES

COMMANDS = {"invasion": "run", "medfly": "run", "fisher": "run", "traps": "fit", "reserve": "run", "woodland": "run"}


def main() -> None:
    """Print both times of each. Name examples to run only those."""
    for name in sys.argv[1:] or COMMANDS:
        run = partial(measure, 1, "-m", "popfem", COMMANDS[name], EXAMPLES[name], "--json", one_thread=False)
        usual, quick = best(run, partial(run, "--quick"), repeats=2)
        print(f"{name}: {usual['wall']:.1f} s, and {quick['wall']:.1f} s with --quick", flush=True)


if __name__ == "__main__":
    main()
