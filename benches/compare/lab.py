"""The upstream, the two cores, and the contenders that run between them."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from compare import api, configs
from compare.configs import Upstream
from compare.token_endpoint import TokenEndpoint
from kit import tools
from kit.credentials import Certificates, jwt
from kit.messages import PLACEHOLDER
from kit.process import Process, allow_most_files, reserve_port, two_cores
from kit.proxy import Proxy, Settings

DIRECT, RELAY, NGINX, HAPROXY = "Direct", "TCP relay", "nginx", "HAProxy"
ANY_USER = {"users.mode": "required", "users.issuers": "*"}


@dataclass(frozen=True)
class Target:
    """Where load is sent."""

    name: str
    port: int
    bearer: str
    # None for a direct call.
    process: Process | None
    # Set where the load itself speaks TLS.
    ca: Path | None = None


class Lab:
    def __init__(self, stack: ExitStack, builds: dict[str, Path], rounds: int) -> None:
        self.builds, self.rounds = builds, rounds
        self.proxies = [NGINX, HAPROXY, *builds]
        self.load_core, self.proxy_core = two_cores()
        os.sched_setaffinity(0, {self.load_core})
        allow_most_files()

        self._root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="compare-")))
        self._certificates = Certificates(self._root)
        self._jwt_file = self._root / "jwt"
        self._jwt_file.write_text(jwt("workload", life=86400))
        self._token_endpoint = TokenEndpoint(stack)
        self.plain = Upstream(reserve_port(stack), None)
        self.tls = Upstream(reserve_port(stack), self._certificates.ca)
        self.http2 = Upstream(reserve_port(stack), self._certificates.ca, offers_http2=True)
        api.write_bodies(self._root)
        config = configs.upstream(self.plain, self.tls, self.http2, self._certificates, self._root)
        self._nginx(stack, config, self.load_core).await_port(self.tls.port)

    def folder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self._root))

    def start_all(self, stack: ExitStack, upstream: Upstream) -> list[Target]:
        return [self.start(stack, name, upstream) for name in [DIRECT, *self.proxies]]

    def start(self, stack: ExitStack, name: str, upstream: Upstream) -> Target:
        """Returns as soon as it listens."""
        if name == DIRECT:
            return Target(name, upstream.port, api.TOKEN, None, upstream.ca)
        if name in self.builds:
            proxy = self.start_build(stack, name, upstream, {})
            return Target(name, proxy.port, PLACEHOLDER, proxy)
        rivals: dict[str, tuple[Callable[[str], Process], Callable[[int, Upstream], str]]] = {
            RELAY: (partial(self._haproxy, stack, core=self.proxy_core), configs.relay),
            NGINX: (partial(self._nginx, stack, core=self.proxy_core), configs.nginx),
            HAPROXY: (partial(self._haproxy, stack, core=self.proxy_core), configs.haproxy),
        }
        launch, config = rivals[name]
        port = reserve_port(stack)
        process = launch(config(port, upstream))
        process.await_port(port)
        return Target(name, port, api.TOKEN if name == RELAY else PLACEHOLDER, process)

    def start_build(
        self,
        stack: ExitStack,
        name: str,
        upstream: Upstream,
        settings: Settings,
        issuer: str | None = None,
        stalls_log: bool = False,
    ) -> Proxy:
        return Proxy(
            stack,
            self.builds[name],
            self.folder("swirls-proxy"),
            upstream=upstream.url,
            issuer=issuer or self._token_endpoint.url,
            settings={
                "source.path": self._jwt_file,
                "tls.ca_file": self._certificates.ca,
                **settings,
            },
            core=self.proxy_core,
            stalls_log=stalls_log,
        )

    def start_front(self, stack: ExitStack, behind: int, alpn: str) -> tuple[Upstream, Process]:
        """Makes a TLS upstream of the plain HTTP/1.1 server on the port `behind`."""
        front = Upstream(reserve_port(stack), self._certificates.ca)
        config = configs.front(front.port, behind, self._certificates.identity, alpn)
        process = self._haproxy(stack, config, self.load_core)
        process.await_port(front.port)
        # No speed is measured through it, so it may use whichever core is free.
        os.sched_setaffinity(process.child.pid, {self.load_core, self.proxy_core})
        return front, process

    def start_queueing_front(self, stack: ExitStack) -> Upstream:
        front = replace(self.http2, port=reserve_port(stack))
        config = configs.queueing_front(front.port, self.plain.port, self._certificates.identity)
        self._haproxy(stack, config, self.load_core).await_port(front.port)
        return front

    def start_logging_upstream(
        self, stack: ExitStack, requests: int
    ) -> tuple[Upstream, Process, Path]:
        """An nginx that closes each connection after so many requests, its master and its log."""
        upstream = replace(self.http2, port=reserve_port(stack))
        log = self.folder("calls") / "log"
        config = configs.logging_upstream(upstream.port, self._certificates, requests, log)
        master = self._nginx(stack, config, self.load_core)
        # Killed, it would leave its worker behind.
        stack.callback(master.child.wait)
        stack.callback(master.child.terminate)
        master.await_port(upstream.port)
        return upstream, master, log

    def _nginx(self, stack: ExitStack, config: str, core: int) -> Process:
        return tools.start_nginx(stack, self.folder("nginx"), config, core)

    def _haproxy(self, stack: ExitStack, config: str, core: int) -> Process:
        return tools.start_haproxy(stack, self.folder("haproxy"), config, core)
