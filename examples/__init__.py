"""The example cases that ``popfem new`` copies."""

from pathlib import Path

EXAMPLES: dict[str, Path] = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
#: The classical test problems for u_t = div(p grad u) − q u + f, with exact solutions.
CATALOGUE: dict[str, Path] = {path.stem: path for path in sorted(Path(__file__).parent.glob("catalogue/*.toml"))}


def files_of(example: Path) -> list[Path]:
    """An example's case file, and the files that it names."""
    text = example.read_text(encoding="utf-8")
    return [example, *(one for one in example.parent.iterdir() if f'"{one.name}"' in text)]
