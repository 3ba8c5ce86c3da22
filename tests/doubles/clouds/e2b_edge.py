"""E2B's proxy, and the daemon in each sandbox. The daemon's messages are those of the `e2b` package."""

import ast
import asyncio
import base64
import contextlib
import email
import json
import struct
from importlib.metadata import distribution
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from google.protobuf import descriptor_pool, json_format, message_factory

from .e2b_api import Command, E2b, Sandbox
from .web import Reply, Request, error, head

ENVD_PORT = 49983


def envd_descriptors() -> descriptor_pool.DescriptorPool:
    """Read from the package's source, since importing it would take all its dependencies."""
    source = Path(str(distribution("e2b").locate_file("e2b/envd/process/process_pb.py"))).read_text()
    constants = (node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant))
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(max((value for value in constants if isinstance(value, bytes)), key=len))
    return pool


POOL = envd_descriptors()


def message(name: str, fields: dict[str, Any]) -> Any:
    empty = message_factory.GetMessageClass(POOL.FindMessageTypeByName(f"process.{name}"))()
    return json_format.ParseDict(fields, empty)


def envelope(flags: int, fields: dict[str, Any]) -> bytes:
    text = json.dumps(fields).encode()
    return struct.pack(">BI", flags, len(text)) + text


def event(**fields: Any) -> bytes:
    return envelope(0, json_format.MessageToDict(message("StartResponse", {"event": fields})))


def upload(sandbox: Sandbox, request: Request, body: bytes) -> Reply:
    form = email.message_from_bytes(
        f"content-type: {request.headers['content-type']}\r\n\r\n".encode() + body
    )
    part = next(it for it in form.walk() if it.get_param("name", header="content-disposition") == "file")
    content = part.get_payload(decode=True)
    assert isinstance(content, bytes)
    path = sandbox.machine.root / "home" / parse_qs(request.target.partition("?")[2])["path"][0]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return Reply(200, [{"name": path.name, "path": str(path), "type": "file"}])


class Edge:
    def __init__(self, e2b: E2b) -> None:
        self._e2b, self._script = e2b, e2b.script

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            try:
                reply = await self._route(await Request.read(reader), reader, writer)
            except json_format.ParseError as violation:
                self._script.violations.append(str(violation))
                reply = error(400, str(violation))
            if reply:
                writer.write(reply.encode())

    async def _route(
        self, request: Request, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> Reply | None:
        label = request.headers["host"].removesuffix(f".{self._e2b.domain}")
        if label == "api":
            return await self._e2b.answer(request, await request.body(reader))
        port, _, sandbox_id = label.partition("-")
        port = request.headers.get("e2b-sandbox-port", port)
        sandbox = self._e2b.sandboxes.get(request.headers.get("e2b-sandbox-id", sandbox_id))
        if sandbox is None or sandbox.paused:
            return error(502, "The sandbox was not found")
        if int(port) == ENVD_PORT:
            return await self._envd(sandbox, request, await request.body(reader), writer)
        if sandbox.is_private and request.headers.get("e2b-traffic-access-token") != sandbox.traffic_token:
            return error(403, "The traffic access token is missing or wrong")
        if await sandbox.machine.relay(int(port), request.head, reader, writer):
            return None
        return error(502, "The sandbox is running but the port is not open")

    async def _envd(
        self, sandbox: Sandbox, request: Request, body: bytes, writer: asyncio.StreamWriter
    ) -> Reply | None:
        if request.headers.get("x-access-token") != sandbox.envd_token:
            return error(401, "The access token is missing or wrong")
        call = (request.method, request.target, request.headers.get("content-type"))
        if call == ("POST", "/process.Process/List", "application/json"):
            message("ListRequest", json.loads(body))
            found = [
                {"pid": process.pid, "tag": command.tag} for process, command in sandbox.running().items()
            ]
            reply = Reply(200, json_format.MessageToDict(message("ListResponse", {"processes": found})))
            return reply if await self._script.may_reply(self._script.begin("envd_list")) else None
        if call == ("POST", "/process.Process/Start", "application/connect+json"):
            if struct.unpack(">BI", body[:5]) != (0, len(body) - 5):
                raise json_format.ParseError("the body of Start is not one message")
            await self._start(sandbox, message("StartRequest", json.loads(body[5:])), writer)
            return None
        if request.method == "POST" and request.target.startswith("/files?"):
            return upload(sandbox, request, body)
        raise json_format.ParseError(f"the daemon has no {call}")

    async def _start(self, sandbox: Sandbox, start: Any, writer: asyncio.StreamWriter) -> None:
        env = sandbox.env | dict(start.process.envs)
        fault = self._script.begin("envd_start")
        process = await sandbox.run(Command([start.process.cmd, *start.process.args], env, start.tag or None))
        if not await self._script.may_reply(fault):
            return
        writer.write(
            head(200, {"content-type": "application/connect+json"}) + event(start={"pid": process.pid})
        )
        while process.stdout and (output := await process.stdout.read(4096)):
            writer.write(event(data={"stdout": base64.b64encode(output).decode()}))
        code = await process.wait()
        if not writer.is_closing():
            writer.write(event(end={"exitCode": max(code, -1), "exited": code >= 0}) + envelope(2, {}))
