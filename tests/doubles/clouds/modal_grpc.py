"""Serves `Modal` over gRPC, with the messages and method names of the real `modal` package."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from typing import Any

from google.protobuf import message_factory, unknown_fields
from google.protobuf.message import DecodeError, Message
from grpclib.const import Cardinality, Handler, Status
from grpclib.encoding.base import CodecBase, StatusDetailsCodecBase
from grpclib.exceptions import GRPCError
from grpclib.server import Server, Stream
from modal_proto import api_pb2, task_command_router_pb2

from .modal_api import SHARED, Caller, Modal
from .script import THROTTLE_SECONDS

CONTROL = api_pb2.DESCRIPTOR.services_by_name["ModalClient"]
ROUTER = task_command_router_pb2.DESCRIPTOR.services_by_name["TaskCommandRouter"]
_SERVERS: list[Server] = []


class Codec(CodecBase):
    """Leaves decoding to `Services`, which reports what is wrong with a message."""

    __content_subtype__ = "proto"

    def encode(self, message: Any, message_type: Any) -> bytes:
        return bytes(message_type.SerializeToString(message))

    def decode(self, data: bytes, message_type: Any) -> bytes:
        return data


class Details(StatusDetailsCodecBase):
    def encode(self, status: Status, message: str | None, details: Any) -> bytes:
        whole = api_pb2.RPCStatus(code=status.value, message=message or "")
        whole.details.add().Pack(details, type_url_prefix="type.modal.com/")
        return whole.SerializeToString()

    def decode(self, status: Status, message: str | None, data: bytes) -> Any:
        raise NotImplementedError


def strays(message: Message) -> Iterator[str]:
    """Fields whose tag or wire type is not in the descriptor, which protobuf would pass over in silence."""
    unknown = unknown_fields.UnknownFieldSet(message)
    for index in range(len(unknown)):
        yield f"{message.DESCRIPTOR.name} has no such field {unknown[index].field_number}"
    for field, value in message.ListFields():
        if field.message_type and not field.message_type.GetOptions().map_entry:
            for inner in value if field.is_repeated else [value]:
                yield from strays(inner)


class Services:
    def __init__(self, modal: Modal) -> None:
        self._modal, self._script = modal, modal.script

    def __mapping__(self) -> dict[str, Handler]:
        methods = (method for service in (CONTROL, ROUTER) for method in service.methods)
        return {
            f"/{method.containing_service.full_name}/{method.name}": self._handler(method)
            for method in methods
            if hasattr(self._modal, SHARED.get(method.name, method.name))
        }

    def _handler(self, method: Any) -> Handler:
        request_type, reply_type = map(
            message_factory.GetMessageClass, (method.input_type, method.output_type)
        )

        name = SHARED.get(method.name, method.name)

        async def handle(stream: Stream[Any, Any]) -> None:
            request = self._decode(request_type, await stream.recv_message(), stream)
            metadata = {key: str(value) for key, value in (stream.metadata or {}).items()}
            team, fault = self._team(method, metadata), self._script.begin(name)
            if fault in ("throttle", "full"):
                policy = (
                    api_pb2.RPCRetryPolicy(retry_after_secs=THROTTLE_SECONDS) if fault == "throttle" else None
                )
                raise GRPCError(Status.RESOURCE_EXHAUSTED, "Rate limit exceeded", policy)
            caller = Caller(team, metadata.get("x-idempotency-key", ""), fault, method.name in SHARED)
            try:
                # A request goes on when its caller has gone.
                reply = reply_type(**await asyncio.shield(getattr(self._modal, name)(request, caller)))
            finally:
                if not await self._script.may_reply(fault):
                    stream.peer._transport.abort()
                    raise asyncio.CancelledError
            await stream.send_message(reply)

        return Handler(handle, Cardinality.UNARY_UNARY, request_type, reply_type)

    def _decode(self, request_type: Any, data: Any, stream: Stream[Any, Any]) -> Any:
        try:
            request = request_type.FromString(data)
            faults = list(strays(request))
        except DecodeError as fault:
            faults = [str(fault)]
        if stream.deadline is None:
            faults.append(f"{request_type.__name__} has no deadline")
        if faults:
            self._script.violations.extend(faults)
            raise GRPCError(Status.INVALID_ARGUMENT, "; ".join(faults))
        return request

    def _team(self, method: Any, metadata: dict[str, str]) -> str:
        if method.containing_service is ROUTER:
            team = self._modal.router_tokens.get(metadata.get("authorization", "").removeprefix("Bearer "))
        elif metadata.get("x-modal-client-type") != "1" or not metadata.get("x-modal-client-version"):
            raise GRPCError(Status.FAILED_PRECONDITION, "The client did not say what it is")
        else:
            team = metadata.get("x-modal-token-id") and self._script.team_of(
                metadata.get("x-modal-token-secret", "")
            )
        if not team:
            raise GRPCError(
                Status.UNAUTHENTICATED, f"Token {metadata.get('x-modal-token-secret')} is not valid"
            )
        is_v2 = method.name in [*SHARED, "SandboxGetByName"] and method.containing_service is CONTROL
        if is_v2 and self._modal.auth_tokens.get(metadata.get("x-modal-auth-token", "")) != team:
            raise GRPCError(Status.UNAUTHENTICATED, "A V2 call needs an auth token")
        return team


async def serve(modal: Modal, tls: ssl.SSLContext) -> str:
    listener = socket.socket(proto=socket.IPPROTO_TCP)
    listener.bind(("127.0.0.1", 0))
    _SERVERS.append(Server([Services(modal)], codec=Codec(), status_details_codec=Details()))
    await _SERVERS[-1].start(sock=listener, ssl=tls)
    return f"https://127.0.0.1:{listener.getsockname()[1]}"
