"""nginx and HAProxy before the oRPC servers, with their own limits on heads and streams."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from kit import tools
from kit.credentials import Certificates
from kit.nginx import nginx_config, nginx_tls
from kit.process import LOOPBACK, Process


@dataclass(frozen=True)
class Ports:
    # For the proxy.
    tls: int
    # For the direct calls that the others' are compared with.
    plain: int
    # The greedy have a server of their own, so that its being busy is not put down to the proxy.
    others_server: int
    greedy_server: int


def nginx(stack: ExitStack, folder: Path, ports: Ports, certificates: Certificates) -> Process:
    http = f"""
        {nginx_tls(certificates)}
        upstream others {{ server {LOOPBACK}:{ports.others_server}; keepalive 64; }}
        upstream greedy {{ server {LOOPBACK}:{ports.greedy_server}; keepalive 64; }}
        map $http_authorization $server {{ ~greedy greedy; default others; }}
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_buffering off;
        proxy_request_buffering off;
        proxy_next_upstream off;
        server {{
            listen {LOOPBACK}:{ports.tls} backlog=4096 ssl http2;
            listen {LOOPBACK}:{ports.plain};
            location / {{ proxy_pass http://$server; }}
            location = /files/crumbs {{ proxy_pass http://$server; http2_chunk_size 16; }}
        }}
    """
    return tools.start_nginx(stack, folder, nginx_config(http))


def haproxy(stack: ExitStack, folder: Path, ports: Ports, certificates: Certificates) -> Process:
    config = f"""
        global
            nbthread 1
            maxconn 4096
            httpclient.ssl.verify none
        listen front
            bind {LOOPBACK}:{ports.tls} ssl crt {certificates.identity} alpn h2,http/1.1
            bind {LOOPBACK}:{ports.plain}
            mode http
            option http-no-delay
            option abortonclose
            retries 0
            timeout connect 1m
            timeout client 1h
            timeout server 1h
            use-server greedy if {{ req.hdr(authorization) -m sub greedy }}
            server others {LOOPBACK}:{ports.others_server}
            server greedy {LOOPBACK}:{ports.greedy_server} weight 0
    """
    return tools.start_haproxy(stack, folder, config.rstrip(" "))


FRONTS: dict[str, Callable[[ExitStack, Path, Ports, Certificates], Process]] = {
    "nginx": nginx,
    "haproxy": haproxy,
}
