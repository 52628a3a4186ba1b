"""Everyone's JWTs, and a token endpoint that takes only those and has a rate limit."""

import time
from collections import deque
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import parse_qs

from kit.identity_provider import IdentityProvider
from kit.messages import Message, json_response, response

EXCHANGES_A_SECOND = 50
NEWCOMERS = 100


class People:
    def __init__(self, stack: ExitStack, folder: Path, holders: int) -> None:
        self.provider = IdentityProvider(stack, folder)
        self._subjects: dict[str, str] = {}
        self._exchanged: deque[float] = deque([0], maxlen=EXCHANGES_A_SECOND)
        self.users = [self._mint(f"user-{n}") for n in range(4)]
        self.long_jwt = self._mint("user-in-many-groups", groups="g" * 15_000)
        self.newcomers = [self._mint(f"newcomer-{n}") for n in range(NEWCOMERS)]
        self.greedy = {f"greedy-{n}": self._mint(f"greedy-{n}") for n in range(holders)}

    def _mint(self, subject: str, **claims: str) -> str:
        jwt = self.provider.mint(subject, 86400, **claims)
        self._subjects[jwt] = subject
        return jwt

    async def exchange(self, request: Message) -> bytes:
        now = time.monotonic()
        if len(self._exchanged) == EXCHANGES_A_SECOND and now - self._exchanged[0] < 1:
            return response(429, b'{"error":"slow_down"}', "retry-after: 2\r\n")
        self._exchanged.append(now)
        [jwt] = parse_qs(request.body.decode())["subject_token"]
        if subject := self._subjects.get(jwt):
            return json_response(200, access_token=f"token-{subject}", expires_in=3600)
        return json_response(400, error="invalid_grant")
