"""The real binary on loopback, started from the variables that a manifest gives it."""

import json
import os
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager

from kit import LIST_PROJECTS, eventually

BINARY = os.environ["SWIRLS_PROXY_BIN"]
AUDIENCE = "swirls:aud:sandbox"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def fetch(url, body=None, headers=None):
    """The reply's status and text, or (0, the reason)."""
    try:
        with DIRECT.open(urllib.request.Request(url, body, headers or {}), timeout=15) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return 0, str(error)


def call(api_url, path=LIST_PROJECTS, bearer="swirls-proxy"):
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {bearer}"}
    return fetch(api_url + path, b'{"json":{}}', headers)


def caller(api_url, **options):
    """Whom the sandbox took the call to be from."""
    status, body = call(api_url, **options)
    assert status == 200, body
    return json.loads(body)["json"][0]["userId"]


@contextmanager
def serving(command, probe_url, env=None):
    process = subprocess.Popen([str(word) for word in command], env=env, stdout=subprocess.DEVNULL)

    def answers():
        assert process.poll() is None, f"{command[0]} ended with {process.returncode}"
        return fetch(probe_url)[0] == 200

    try:
        eventually(probe_url, answers)
        yield process
    finally:
        process.kill()
        process.wait()


def sandbox_at(address, *flags):
    command = [BINARY, "sandbox", "--listen", address, *flags]
    return serving(command, f"http://{address}/sandbox/trail")


def proxy(env):
    for needed in ("UPSTREAM__URL", "EXCHANGE__ISSUER"):
        assert env[f"SWIRLS_PROXY_{needed}"].startswith("http://127.0.0.1:")
    return serving([BINARY], f"http://{env['SWIRLS_PROXY_ADMIN__LISTEN']}/startupz", env)


def local_env(sandbox, **settings):
    """Variables for a proxy on free ports that knows only the sandbox."""
    settings = {
        "LISTEN": free_address(),
        "ADMIN__LISTEN": free_address(),
        "UPSTREAM__URL": sandbox,
        "EXCHANGE__ISSUER": sandbox,
        **settings,
    }
    return {f"SWIRLS_PROXY_{name}": str(value) for name, value in settings.items()}


def api_url(env):
    return f"http://{env['SWIRLS_PROXY_LISTEN']}/api"


def jwt(sandbox, subject):
    status, token = fetch(f"{sandbox}/idp/token?sub={subject}")
    assert status == 200, token
    return token
