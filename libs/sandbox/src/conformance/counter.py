"""The counter of counter.rs, for images that have Python and nothing of ours. `holdfast doctor` runs it.

It lets any client read and write files, and a tunnel at Modal is public. So it lives only as long as a check.
"""

import itertools
import os
import socket
import threading

COUNT = itertools.count(1)


def respond(method: str, target: str, body: bytes) -> bytes:
    route, _, name = target.lstrip("/").partition("/")
    path = os.path.expanduser(name)
    call = f"{method} {route}"
    if call == "GET next":
        return b"%d" % next(COUNT)
    if call == "GET env":
        return os.environb[name.encode()]
    if call == "GET links":
        return os.fsencode(os.readlink(path))
    if call == "GET modes":
        return b"%o" % (os.stat(path).st_mode & 0o7777)
    if call == "GET files":
        with open(path, "rb") as source:
            return source.read()
    if call == "PUT files":
        with open(path, "wb") as sink:
            sink.write(body)
    elif call == "PUT links":
        os.symlink(body, path)
    elif call == "PUT modes":
        os.chmod(path, int(body, 8))
    elif call == "PUT folders":
        os.makedirs(path, exist_ok=True)
    elif call == "POST exit":
        os._exit(0)
    else:
        raise KeyError(call)
    return b""


def serve(connection: socket.socket) -> None:
    with connection, connection.makefile("rb") as reader:
        method, target, _ = reader.readline().decode().split(" ")
        length = 0
        while line := reader.readline().strip().lower():
            if line.startswith(b"content-length:"):
                length = int(line.partition(b":")[2])
        try:
            status, answer = b"200 OK", respond(method, target, reader.read(length))
        except (FileNotFoundError, KeyError):
            status, answer = b"404 Not Found", b""
        except OSError as error:
            status, answer = b"500 Internal Server Error", str(error).encode()
        head = b"HTTP/1.1 %s\r\ncontent-length: %d\r\nconnection: close\r\n\r\n" % (status, len(answer))
        connection.sendall(head + answer)


listener = socket.create_server((os.environ["COUNTER_HOST"], int(os.environ["PORT_WEB"])))
while True:
    threading.Thread(target=serve, args=(listener.accept()[0],)).start()
