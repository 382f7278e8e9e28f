"""The JSON Schema of the model file, with which editors complete and check it."""

from typing import Any

from qcli.model.schema.base import JsonSchema, Spec
from qcli.model.schema.distributions import PARAMETERS
from qcli.model.schema.document import DocumentSpec
from qcli.model.schema.network import NetworkSpec


def json_schema() -> JsonSchema:
    """Return the JSON Schema (draft 7) that `qcli schema` prints."""
    # The network keys are imported lazily elsewhere, so they are named here.
    classes: list[type[Spec]] = [NetworkSpec, *_descendants(Spec)]
    specs = {spec.definition_name(): spec for spec in classes}
    definitions: JsonSchema = {}

    def resolve(shape: Any) -> Any:
        if isinstance(shape, list):
            return [resolve(item) for item in shape]
        if not isinstance(shape, dict):
            return shape
        result = {key: resolve(item) for key, item in shape.items() if key != "use"}
        if name := shape.get("use"):
            if name not in definitions:
                definitions[name] = {}  # reserved, to end the recursion of nested routes
                definitions[name] = resolve(_shape_of(specs[name]))
            result["$ref"] = f"#/definitions/{name}"
        return result

    root = resolve(_shape_of(DocumentSpec))
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        **root,
        "title": "qcli model",
        "anyOf": [{"required": ["classes"]}, {"required": ["network"]}],
        "definitions": dict(sorted(definitions.items())),
    }


def _descendants(spec: type[Spec]) -> list[type[Spec]]:
    return [found for child in spec.__subclasses__() for found in (child, *_descendants(child))]


def _shape_of(spec: type[Spec]) -> JsonSchema:
    """Return the JSON Schema of one `Spec`, with its references still unresolved."""
    from pydantic.json_schema import GenerateJsonSchema

    class WithoutDefaults(GenerateJsonSchema):
        """Omits defaults, which are converted values and not what a user would write."""

        def default_schema(self, schema: Any) -> JsonSchema:
            return self.generate_inner(schema["schema"])

        def field_title_should_be_set(self, schema: Any) -> bool:
            return False

    shape = spec.model_json_schema(schema_generator=WithoutDefaults)
    if "dist" in shape["properties"]:
        shape["allOf"] = [
            {
                "if": {"properties": {"dist": {"const": family}}, "required": ["dist"]},
                "then": {"anyOf": [{"required": list(names)} for names in accepted]},
            }
            for family, accepted in PARAMETERS.items()
        ]
    return shape
