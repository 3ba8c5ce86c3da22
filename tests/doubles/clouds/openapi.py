"""Holds requests and replies to E2B's OpenAPI file."""

import json
import re
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import yaml
from jsonschema import Draft4Validator, FormatChecker

from .web import Reply, Request


def load(name: str) -> Any:
    return yaml.load(Path(__file__).with_name(name).read_text(), yaml.CSafeLoader)


def merge(old: Any, new: Any) -> Any:
    if not isinstance(old, dict):
        return new
    return old | {key: merge(old.get(key), value) for key, value in new.items()}


def checked_against_sdk(additions: Any) -> Any:
    def expect(module: str, texts: list[str]) -> None:
        source = Path(str(distribution("e2b").locate_file(f"e2b/api/client/{module}.py"))).read_text()
        if missing := [text for text in texts if text not in source]:
            raise ValueError(f"the SDK's {module} lacks {missing}")

    for name, schema in additions["components"]["schemas"].items():
        module = re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()
        expect(f"models/{module}", [f'"{field}"' for field in schema["properties"]])
    for path, methods in additions["paths"].items():
        statuses = [f"status_code == {status}" for status in methods["post"]["responses"]]
        expect(f"api/sandboxes/{methods['post']['operationId']}", [path.replace("ID}", "_id}"), *statuses])
    return additions


SPEC = merge(load("e2b-openapi.yml"), checked_against_sdk(load("e2b-additions.yml")))
# What E2B's server is known to send although the file does not list it. Any call may also get a 429.
UNLISTED = {
    ("POST /sandboxes/{sandboxID}/snapshots", 409),
    ("DELETE /templates/{templateID}", 400),
    ("DELETE /templates/{templateID}", 404),
}
FORMATS = FormatChecker(())
FORMATS.checks("date-time", ValueError)(lambda text: datetime.fromisoformat(str(text)).tzinfo is not None)
FORMATS.checks("int32")(lambda number: not isinstance(number, int) or -(2**31) <= number < 2**31)


class Violation(Exception):
    pass


def strict(node: Any) -> Any:
    """Resolves references, and forbids fields that the file does not name, which E2B would ignore."""
    if isinstance(node, list):
        return [strict(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        _, _, section, name = node["$ref"].split("/")
        return strict(SPEC["components"][section][name])
    node = {key: strict(value) for key, value in node.items()}
    if "properties" in node:
        node = {"type": "object", "additionalProperties": False} | node
    return node | {"type": [node["type"], "null"]} if node.get("nullable") else node


def check(what: str, value: Any, schema: Any) -> None:
    for fault in Draft4Validator(schema, format_checker=FORMATS).iter_errors(value):
        raise Violation(f"{what}: {fault.json_path}: {fault.message}")


@dataclass
class Call:
    ids: list[str]
    query: dict[str, Any]
    body: Any
    idempotency_key: str | None
    fault: str | None = None


class Operation:
    def __init__(self, name: str) -> None:
        self.name = name
        self._method, path = name.split(" ")
        self._path = re.compile(re.sub(r"\{\w+\}", "([^/]+)", path))
        self._spec = strict(SPEC["paths"][path][self._method.lower()])
        if self._spec.get("deprecated"):
            raise Violation(f"{name} is deprecated")

    def matches(self, request: Request) -> bool:
        return request.method == self._method and bool(self._path.fullmatch(urlsplit(request.target).path))

    def parse(self, request: Request, body: bytes) -> Call:
        url = urlsplit(request.target)
        known = {
            each["name"]: each["schema"] for each in self._spec.get("parameters", []) if each["in"] == "query"
        }
        query: dict[str, Any] = {}
        for name, text in parse_qsl(url.query, keep_blank_values=True):
            if name not in known:
                raise Violation(f"{self.name} has no parameter {name}")
            kind = known[name]["type"]
            query[name] = text.split(",") if kind == "array" else int(text) if kind == "integer" else text
            check(f"{self.name}: {name}", query[name], known[name])

        expected = self._spec.get("requestBody", {})
        if body:
            content = expected.get("content", {}).get(request.headers.get("content-type"))
            if content is None:
                raise Violation(f"{self.name} takes no body of that type")
            check(self.name, json.loads(body), content["schema"])
        elif expected.get("required"):
            raise Violation(f"{self.name} needs a body")
        match = self._path.fullmatch(url.path)
        ids = [unquote(part) for part in match.groups()] if match else []
        key = request.headers.get("idempotency-key")
        if key is not None and not re.fullmatch(r"[a-z0-9-]{1,255}", key):
            raise Violation(f"{self.name}: {key!r} is not an idempotency key")
        return Call(ids, query, json.loads(body or "{}"), key)

    def check_reply(self, reply: Reply) -> None:
        what, response = f"the {reply.status} of {self.name}", self._spec["responses"].get(str(reply.status))
        if response is None and (reply.status == 429 or (self.name, reply.status) in UNLISTED):
            check(what, reply.body, strict(SPEC["components"]["schemas"]["Error"]))
        elif response is None:
            raise Violation(f"{what} is not in the file")
        elif not set(reply.headers) <= set(response.get("headers", {})):
            raise Violation(f"{what} has a header that is not in the file")
        elif "content" in response:
            check(what, reply.body, response["content"]["application/json"]["schema"])
        elif reply.body is not None:
            raise Violation(f"{what} has no body")
