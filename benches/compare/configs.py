"""How nginx and HAProxy are set up: each as one process, and as well as we know how."""

import json
from dataclasses import dataclass
from pathlib import Path

from compare import api
from kit.credentials import Certificates
from kit.nginx import CIPHER, nginx_config, nginx_tls
from kit.process import LOOPBACK

# The proxy's default. All three get the same.
MAX_CONNECTIONS = 4096
LARGE_BUFFER = 256 * 1024
# A network's sizes. With loopback's own, the kernel takes megabytes from each stalled sender:
# a thousand of them would be slow to stall, and would use up its memory for TCP.
SEGMENT = 1460
RECEIVE_BUFFER, SEND_BUFFER = 16 * 1024, 64 * 1024


@dataclass(frozen=True)
class Upstream:
    port: int
    # None for plain HTTP.
    ca: Path | None
    # Larger buffers are then worth their memory. HAProxy has one size for all its connections.
    has_large_bodies: bool = False
    # Of the contenders, HAProxy and the proxy then speak it.
    offers_http2: bool = False

    @property
    def url(self) -> str:
        return f"https://localhost:{self.port}" if self.ca else f"http://{LOOPBACK}:{self.port}"

    def __str__(self) -> str:
        if self.offers_http2:
            return "HTTP/2 upstream"
        return "TLS upstream" if self.ca else "plain upstream"


def upstream(
    plain: Upstream, tls: Upstream, http2: Upstream, certificates: Certificates, bodies: Path
) -> str:
    refuse = "if ($token_seen = no) { return 401; }"
    token = json.dumps({"access_token": api.TOKEN, "expires_in": 900})
    routes = f"""
        location /api/rpc/ {{ {refuse} return 200 '{api.REPLY}'; }}
        location = {api.UNCHECKED_PATH} {{ return 200 '{api.REPLY}'; }}
        location = {api.TOKEN_PATH} {{ return 200 '{token}'; }}
        location = {api.DOWNLOAD_PATH} {{ {refuse} alias {bodies}/download; sendfile on; }}
        location {api.LISTS_PATH} {{ {refuse} alias {bodies}/list-; }}
        # Passed on only so that the reply waits for all of the body.
        location = {api.UPLOAD_PATH} {{ proxy_pass {plain.url}/api/rpc/; }}
        location = {api.STREAM_PATH} {{
            {refuse}
            alias {bodies}/stream;
            default_type text/event-stream;
            # Only to make the reply chunked.
            ssi on;
            ssi_types text/event-stream;
            limit_rate_after 512;
            limit_rate 64;
        }}
    """
    return nginx_config(f"""
        map_hash_bucket_size 128;
        map $http_authorization $token_seen {{ "Bearer {api.TOKEN}" yes; default no; }}
        {nginx_tls(certificates)}
        default_type application/json;
        add_header {api.PROOF} $token_seen;
        server {{
            listen {LOOPBACK}:{plain.port} backlog=4096;
            listen {LOOPBACK}:{tls.port} backlog=4096 ssl;
            {routes}
        }}
        server {{
            listen {LOOPBACK}:{http2.port} backlog=4096 ssl http2;
            # nginx's default.
            keepalive_timeout 75s;
            {routes}
        }}
    """)


def logging_upstream(port: int, certificates: Certificates, requests: int, log: Path) -> str:
    """One that can be reloaded, and logs each call's number."""
    http = f"""
        {nginx_tls(certificates)}
        log_format number $arg_call;
        server {{
            listen {LOOPBACK}:{port} backlog=4096 ssl http2;
            keepalive_requests {requests};
            access_log {log} number;
            return 200 '{api.REPLY}';
        }}
    """
    return nginx_config(http, has_master=True)


def front(port: int, behind: int, identity: Path, alpn: str) -> str:
    return f"""
        global
            nbthread 1
            maxconn {MAX_CONNECTIONS}
            # Room for the largest head that the proxy passes on.
            tune.bufsize {80 * 1024}
            tune.http.maxhdr 300
            tune.rcvbuf.client {RECEIVE_BUFFER}
            tune.rcvbuf.server {SEND_BUFFER}
            tune.sndbuf.client {SEND_BUFFER}
            tune.sndbuf.server {RECEIVE_BUFFER}
            ssl-default-bind-ciphersuites {CIPHER}
            ssl-default-bind-curves X25519
            httpclient.ssl.verify none
        listen front
            bind {LOOPBACK}:{port} mss {SEGMENT} ssl crt {identity} alpn {alpn}
            mode http
            option http-no-delay
            retries 0
            timeout connect 1m
            timeout client 1h
            timeout server 1h
            server behind {LOOPBACK}:{behind}
    """.rstrip(" ")


def queueing_front(port: int, behind: int, identity: Path) -> str:
    """With HAProxy's own buffers. Streams and uploads share one seat, and queue for it."""
    return f"""
        global
            nbthread 1
            maxconn {MAX_CONNECTIONS}
            httpclient.ssl.verify none
        defaults
            mode http
            option http-no-delay
            timeout connect 1m
            timeout client 1h
            timeout server 1h
        backend narrow
            server behind {LOOPBACK}:{behind} maxconn 1
        listen front
            bind {LOOPBACK}:{port} ssl crt {identity} alpn h2,http/1.1
            use_backend narrow if {{ path {api.STREAM_PATH} {api.UPLOAD_PATH} }}
            server behind {LOOPBACK}:{behind}
    """.rstrip(" ")


def nginx(port: int, upstream: Upstream) -> str:
    verify = f"""
        proxy_ssl_verify on;
        proxy_ssl_trusted_certificate {upstream.ca};
        proxy_ssl_protocols TLSv1.3;
        proxy_ssl_name localhost;
        proxy_ssl_server_name on;
    """
    forward = f"proxy_pass {'https' if upstream.ca else 'http'}://api;"
    return nginx_config(f"""
        upstream api {{
            server {LOOPBACK}:{upstream.port};
            keepalive 1024;
            keepalive_requests 1000000000;
        }}
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_set_header Host localhost;
        proxy_set_header Authorization "Bearer {api.TOKEN}";
        {verify if upstream.ca else ""}
        server {{
            listen {LOOPBACK}:{port} backlog=4096;
            location / {{ {forward} }}
            location /chat/ {{ {forward} proxy_buffering off; }}
            location = {api.DOWNLOAD_PATH} {{
                {forward}
                proxy_buffering off;
                proxy_buffer_size {LARGE_BUFFER};
                proxy_buffers 4 {LARGE_BUFFER};
            }}
        }}
    """)


def _haproxy(port: int, upstream: Upstream, mode: str, options: str = "") -> str:
    verify = f"ssl verify required ca-file {upstream.ca} sni str(localhost) {options}"
    return f"""
        global
            nbthread 1
            maxconn {MAX_CONNECTIONS}
            tune.bufsize {LARGE_BUFFER if upstream.has_large_bodies else 16384}
            # Its own HTTP client, unused here, would load every system root at start.
            httpclient.ssl.verify none
        listen api
            bind {LOOPBACK}:{port}
            timeout connect 10s
            timeout client 1h
            timeout server 1h
            {mode}
            server api {LOOPBACK}:{upstream.port} {verify if upstream.ca else ""}
    """.rstrip(" ")


def haproxy(port: int, upstream: Upstream) -> str:
    mode = f"""
        mode http
        http-reuse always
        option splice-auto
        http-request set-header Host localhost
        http-request set-header Authorization "Bearer {api.TOKEN}"
    """
    alpn = "alpn h2" if upstream.offers_http2 else ""
    return _haproxy(port, upstream, mode, f"pool-purge-delay 1m {alpn}")


def relay(port: int, upstream: Upstream) -> str:
    return _haproxy(port, upstream, "mode tcp")
