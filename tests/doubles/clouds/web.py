"""Enough HTTP for one request on each connection."""

import asyncio
import json
from dataclasses import dataclass, field
from email.utils import formatdate
from http import HTTPStatus
from typing import Any


@dataclass
class Request:
    head: bytes
    method: str
    target: str
    headers: dict[str, str]

    @staticmethod
    async def read(reader: asyncio.StreamReader) -> "Request":
        head = await reader.readuntil(b"\r\n\r\n")
        first, *lines = head.decode("latin-1").strip().split("\r\n")
        method, target, _ = first.split(" ")
        pairs = (line.split(":", 1) for line in lines)
        return Request(head, method, target, {name.lower(): value.strip() for name, value in pairs})

    async def body(self, reader: asyncio.StreamReader) -> bytes:
        return await reader.readexactly(int(self.headers.get("content-length", 0)))


@dataclass
class Reply(Exception):
    status: int
    body: Any = None
    headers: dict[str, str] = field(default_factory=dict)

    def encode(self) -> bytes:
        body = b"" if self.body is None else json.dumps(self.body).encode()
        length = {"content-type": "application/json", "content-length": str(len(body))}
        return head(self.status, length | {"date": formatdate(usegmt=True)} | self.headers) + body


def head(status: int, headers: dict[str, str]) -> bytes:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nconnection: close\r\n{lines}\r\n".encode()


def error(status: int, message: str, headers: dict[str, str] | None = None) -> Reply:
    return Reply(status, {"code": status, "message": message}, headers or {})
