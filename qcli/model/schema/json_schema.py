"""The JSON Schema of the model file, with which editors complete and check it."""

from typing import Any

from qcli.model.schema.base import Json, Spec
from qcli.model.schema.distributions import PARAMETERS
from qcli.model.schema.document import Document
from qcli.model.schema.network import Network


def json_schema() -> Json:
    specs = {"Network": Network} | {spec.__name__: spec for spec in _descendants(Spec)}
    definitions: Json = {}

    def resolved(shape: Any) -> Any:
        if isinstance(shape, list):
            return [resolved(item) for item in shape]
        if not isinstance(shape, dict):
            return shape
        result = {key: resolved(item) for key, item in shape.items() if key != "use"}
        if name := shape.get("use"):
            if name not in definitions:
                definitions[name] = {}  # taken, so that a route within a route ends the recursion
                definitions[name] = resolved(_shape_of(specs[name]))
            result["$ref"] = f"#/definitions/{name}"
        return result

    root = resolved(_shape_of(Document))
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        **root,
        "title": "qcli model",
        "anyOf": [{"required": ["classes"]}, {"required": ["network"]}],
        "definitions": dict(sorted(definitions.items())),
    }


def _descendants(spec: type[Spec]) -> list[type[Spec]]:
    return [found for child in spec.__subclasses__() for found in (child, *_descendants(child))]


def _shape_of(spec: type[Spec]) -> Json:
    from pydantic.json_schema import GenerateJsonSchema

    class WithoutDefaults(GenerateJsonSchema):
        """Our defaults are converted values, not what a user would write."""

        def default_schema(self, schema: Any) -> Json:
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
