"""A web app on loopback. It answers with the request's headers, and echoes on an upgraded socket."""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if self.headers["upgrade"]:
            self.connection.sendall(b"HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n")
            while data := self.connection.recv(4096):
                self.connection.sendall(data)
            return
        body = json.dumps({name.lower(): value for name, value in self.headers.items()} | {"path": self.path})
        self.send_response(200)
        self.send_header("set-cookie", "theirs=1; Domain=preview.localhost; Path=/")
        self.send_header("set-cookie", "holdfast-preview=forged")
        self.send_header("location", f"http://{self.headers['host']}/next")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
