"""Asking the proxy for a grant, and ending one."""

from collections.abc import Sequence
from urllib.parse import urlencode

from kit.process import LOOPBACK

Terms = Sequence[tuple[str, str]]


def request(jwt: str, terms: Terms) -> bytes:
    """For a grant that outlasts any run."""
    return _post(
        "token",
        [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
            ("subject_token", jwt),
            ("expires_in", "3600"),
            *terms,
        ],
    )


def revocation(token: str) -> bytes:
    return _post("revoke", [("token", token)])


def _post(endpoint: str, fields: Terms) -> bytes:
    form = urlencode(fields)
    return (
        f"POST /.swirls-proxy/{endpoint} HTTP/1.1\r\nhost: {LOOPBACK}\r\n"
        f"content-type: application/x-www-form-urlencoded\r\ncontent-length: {len(form)}\r\n\r\n"
        f"{form}"
    ).encode()


def workflow(number: int) -> str:
    """The only one that the task of that number may run."""
    return f"wf_{number:08}"


def task(number: int) -> Terms:
    """Three rules and a label, as a host would give one task. No two tasks have the same."""
    return [
        ("allow", f"workflows.executeWorkflow workflowId={workflow(number)}"),
        ("deny", "secrets.*"),
        ("limit", "20 workflows.executeWorkflow"),
        ("label", f"ticket-{number:08}"),
    ]
