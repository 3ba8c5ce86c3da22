"""Serves both doubles from the folder given, which has their certificate, until standard input ends.

Each line of input is `[method, arguments]` for `Control`, and is answered with a line of JSON.
"""

import asyncio
import json
import os
import ssl
import sys
from pathlib import Path

from .control import Control
from .e2b_api import E2b
from .e2b_edge import Edge
from .machine import Host
from .modal_api import Modal
from .modal_grpc import serve
from .script import Script


def tls(folder: Path, protocol: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    context.set_alpn_protocols([protocol])
    return context


async def main(folder: Path) -> None:
    script, host, web = Script(), Host(folder), tls(folder, "http/1.1")
    e2b, modal = E2b(script, host), Modal(script, host, web)
    edge = await asyncio.start_server(Edge(e2b).serve, "127.0.0.1", 0, ssl=web)
    e2b.domain = f"e2b.localhost:{edge.sockets[0].getsockname()[1]}"
    modal.url = await serve(modal, tls(folder, "h2"))
    control = Control(script, e2b, modal)
    try:
        while line := await asyncio.to_thread(sys.stdin.readline):
            method, arguments = json.loads(line)
            print(json.dumps(await getattr(control, method)(**arguments)), flush=True)
    finally:
        await host.close()
    # A tidy exit would cancel each reply that is still held, and print a trace for it.
    os._exit(0)


asyncio.run(main(Path(sys.argv[1])))
