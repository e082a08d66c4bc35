"""The example cases that ``popfem new`` copies."""

from pathlib import Path

EXAMPLES: dict[str, Path] = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
