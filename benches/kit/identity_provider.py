"""An issuer of real RS256 JWTs, which publishes its key."""

import base64
import json
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from kit import messages
from kit.credentials import jwt
from kit.process import LOOPBACK, output_of


class IdentityProvider:
    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._folder = folder
        output_of("openssl", "genrsa", "-out", "key.pem", "2048", cwd=folder)
        printed = output_of("openssl", "rsa", "-in", "key.pem", "-noout", "-modulus", cwd=folder)
        key = {"kty": "RSA", "n": _base64_of_hex(printed.partition("=")[2]), "e": "AQAB"}
        key_set = messages.response(200, json.dumps({"keys": [key]}).encode())

        self.fetches = 0
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                provider.fetches += 1
                self.wfile.write(key_set)

        server = stack.enter_context(HTTPServer((LOOPBACK, 0), Handler))
        threading.Thread(target=server.serve_forever).start()
        stack.callback(server.shutdown)
        self.url = f"http://{LOOPBACK}:{server.server_port}"

    def mint(self, subject: str, life: int = 3600, **more_claims: object) -> str:
        """Two for one subject differ only in their times and ids, as Clerk's do."""
        text = jwt(subject, life, iss=self.url, sid=subject, **more_claims).rpartition(".")[0]
        (self._folder / "text").write_text(text)
        sign = "openssl dgst -sha256 -sign key.pem -hex text"
        signature = output_of(*sign.split(), cwd=self._folder).split()[-1]
        return f"{text}.{_base64_of_hex(signature)}"


def _base64_of_hex(digits: str) -> str:
    return base64.urlsafe_b64encode(bytes.fromhex(digits)).decode().rstrip("=")
