"""The JSON Schema of case files, for editors. It comes from the tables that validate them."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from popfem.cases.fields import listed
from popfem.cases.formulas import Formula
from popfem.cases.loading import MODELS

_BOUNDS = {"ge": "minimum", "le": "maximum"}


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and a lone value may stand for a list of one."""

    def nullable_schema(self, schema: Any) -> dict[str, Any]:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> dict[str, Any]:
        default, inner = schema.get("default"), self.generate_inner(schema["schema"])
        if isinstance(default, Formula):
            default = default.tree
        return inner if default in (None, "", (), {}) else inner | {"default": self.encode_default(default)}

    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        inner = super().function_before_schema(schema)
        return {"anyOf": [inner, inner["items"]]} if schema["function"]["function"] is listed else inner

    def generate_inner(self, schema: Any) -> dict[str, Any]:
        # Bounds that follow a validator come out under Pydantic's own names.
        return {_BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def sort(self, value: Any, parent_key: str | None = None) -> Any:
        return value  # keys stay in the order in which they are explained


def json_schema() -> dict[str, Any]:
    """It knows the keys, their types and their ranges. Only ``popfem check`` knows how they go together."""
    references, schema = models_json_schema(
        [(case, "validation") for case in MODELS.values()], schema_generator=_ForToml
    )
    return {
        "$schema": _ForToml.schema_dialect,
        "title": "popfem case",
        "type": "object",
        "required": ["model"],
        "properties": {"model": {"enum": list(MODELS)}},
        "allOf": [
            {
                "if": {"properties": {"model": {"const": name}}, "required": ["model"]},
                "then": references[case, "validation"],
            }
            for name, case in MODELS.items()
        ],
        **schema,
    }
