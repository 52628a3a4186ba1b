"""Throw-away certificates and JWTs."""

import base64
import json
import os
import time
from pathlib import Path

from kit.process import output_of


class Certificates:
    """A CA, and a certificate from it for `localhost`."""

    def __init__(self, folder: Path) -> None:
        self.ca, self.certificate, self.key = (folder / f"{n}.pem" for n in ("ca", "cert", "key"))
        new = "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        for rest in (
            "-subj /CN=bench-ca -keyout ca-key.pem -out ca.pem",
            "-subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem"
            " -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
        ):
            output_of(*new.split(), *rest.split(), cwd=folder)
        # Both in one file, as HAProxy takes them.
        self.identity = folder / "identity.pem"
        self.identity.write_text(self.certificate.read_text() + self.key.read_text())


def jwt(subject: str, life: int = 3600, **more_claims: object) -> str:
    """The size of an RS256 one, about 750 bytes. The proxy verifies none, so none is signed."""
    now = int(time.time())
    header = {"alg": "RS256", "typ": "JWT", "kid": "k" * 32}
    claims = {
        "iss": "https://idp.example.com",
        "aud": "swirls:aud:example",
        "azp": "https://app.example.com",
        "sub": subject,
        "sid": os.urandom(16).hex(),
        "jti": os.urandom(10).hex(),
        "iat": now,
        "nbf": now,
        "exp": now + life,
        **more_claims,
    }
    texts = (json.dumps(part, separators=(",", ":")).encode() for part in (header, claims))
    parts = *texts, os.urandom(256)
    return ".".join(base64.urlsafe_b64encode(part).decode().rstrip("=") for part in parts)
