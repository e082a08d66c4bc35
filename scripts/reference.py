"""Writes docs/case.schema.json and docs/reference.md from the tables that validate cases. `make docs` runs it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import popfem

type Entry = dict[str, Any]

DOCS = Path(__file__).resolve().parents[1] / "docs"
_OPENING = """# Case-file reference

Every key of every model. [Case files](case-files.md) explains formulas, meshes and places. `make docs` writes this page
and [the JSON Schema](case.schema.json) from the code that validates cases. A *formula* may be a plain number.
"As above" lists keys or tables that have the same meaning as earlier on this page."""
_LAST = (
    "[time",
    "[seasons",
    "[clock",
    "[[event",
    "[event",
    "[removal",
    "[figures",
    "[labels",
    "[uncertain",
    "[optimise",
    "[fit",
)
_WORDS = {"string": "text", "integer": "whole number", "boolean": "true or false", "object": "table"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


class Reference:
    """Each key is explained under the first model that has it."""

    def __init__(self, schema: Entry) -> None:
        self._schema = schema
        self._explained: set[tuple[str, ...]] = set()

    def sections(self) -> Iterator[str]:
        """The page, a paragraph or a table at a time."""
        yield _OPENING
        for choice in self._schema["allOf"]:
            yield f'## `model = "{choice["if"]["properties"]["model"]["const"]}"`'
            parts = sorted(self._parts("", choice["then"]), key=lambda part: part[0].startswith(_LAST))
            explained = [self._explain(path, table) for path, table in parts]
            yield from (paragraph for paragraphs, is_new in explained if is_new for paragraph in paragraphs)
            if same := [f"`{path}`" for (path, _), (_, is_new) in zip(parts, explained, strict=True) if not is_new]:
                yield from ("### As above", ", ".join(same) + ".")
        yield "## Life tables"
        yield from self._explain("", self._schema["$defs"]["LifeTable"])[0]

    def _parts(self, path: str, entry: Entry) -> Iterator[tuple[str, Entry]]:
        """A table and those inside it, each under its heading in TOML, and with its plain keys only."""
        table, plain, inner = self._schema["$defs"][entry["$ref"].rsplit("/", 1)[1]], {}, []
        for key, value in table["properties"].items():
            dotted = f"{path.strip('[]')}.{key}".lstrip(".")
            named = value.get("additionalProperties") or {}
            ways = {
                f"[{dotted}]": value,
                f"[[{dotted}]]": value.get("anyOf", [value])[0].get("items"),
                f"[{dotted}.NAME]": named["anyOf"][-1] if "anyOf" in named else named,  # after its short forms
            }
            if found := [
                (heading, part) for heading, part in ways.items() if isinstance(part, dict) and "$ref" in part
            ]:
                inner += self._parts(*found[0])
            elif key != "model":
                plain[key] = value
        yield from [(path, table | {"properties": plain}), *inner]

    def _explain(self, path: str, table: Entry) -> tuple[list[str], bool]:
        """The paragraphs on a table, and whether they say anything new. A habitat's or species' keys mean the same."""
        place, rows, known = path.replace("species.NAME.", "").replace("habitat.NAME", "rates"), [], []
        for key, value in table["properties"].items():
            default = f"`{json.dumps(value['default']).removesuffix('.0')}`" if "default" in value else ""
            default = "required" if key in table.get("required", ()) else default
            row = f"| `{key}` | {self._kind(value)} | {default} | {value['description'].removesuffix('.')} |"
            if (place, row) in self._explained:
                known.append(f"`{key}`")
            else:
                rows.append(row)
        is_new = bool(rows) or not path or (path, *table["properties"]) not in self._explained
        self._explained |= {(path, *table["properties"]), *((place, row) for row in rows)}
        paragraphs = [
            f"### `{path}`" if path else "",
            table["description"].replace("``", "`") + (f" As above: {', '.join(known)}." if known else ""),
            "\n".join(["| Key | Value | Default | Meaning |", "|---|---|---|---|", *rows]) if rows else "",
        ]
        return list(filter(None, paragraphs)), is_new

    def _kind(self, entry: Entry) -> str:
        if "$ref" in entry:
            return "[life table](#life-tables)"
        if "title" in entry:
            return str(entry["title"])
        if "anyOf" in entry:
            return " or ".join(
                dict.fromkeys(kind for option in entry["anyOf"] for kind in self._kind(option).split(" or "))
            )
        if "enum" in entry:
            return ", ".join(f"`{json.dumps(choice)}`" for choice in entry["enum"])
        if entry["type"] == "array":
            return "list"
        bounds = ", ".join(f"{sign} {entry[bound]:g}" for bound, sign in _BOUNDS.items() if bound in entry)
        return f"{_WORDS.get(entry['type'], entry['type'])} {bounds}".strip()


def pages() -> dict[str, str]:
    """The text of each file, by its name in docs/."""
    schema = popfem.schema()
    return {
        "case.schema.json": json.dumps(schema, indent=1, ensure_ascii=False) + "\n",
        "reference.md": "\n\n".join(Reference(schema).sections()) + "\n",
    }


if __name__ == "__main__":
    for name, text in pages().items():
        (DOCS / name).write_text(text, encoding="utf-8")
