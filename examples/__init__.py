"""The example cases that ``popfem new`` copies."""

from pathlib import Path

EXAMPLES: dict[str, Path] = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
#: The classical test problems for u_t = div(p grad u) − q u + f, with exact solutions.
CATALOGUE: dict[str, Path] = {path.stem: path for path in sorted(Path(__file__).parent.glob("catalogue/*.toml"))}
