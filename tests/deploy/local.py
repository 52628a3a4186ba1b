"""The real binary on loopback, started from the variables that a manifest gives it."""

import json
import os
import random
import re
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress

from kit import (
    LEDGER_KEY,
    LIST_PROJECTS,
    STORE_PASSWORD,
    attempt,
    eventually,
    merged,
    rendered,
    template,
)

BINARY = os.environ["SWIRLS_TEST_BINARY"]
AUDIENCE = "swirls:aud:sandbox"
PORTS = iter(random.sample(range(10000, 32000), 2000))
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_address():
    """Never the same twice, and below the ports that the kernel hands to outgoing connections."""
    for port in PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"
    raise AssertionError("no port is free")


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


@contextmanager
def store(command, address):
    """A Valkey, from when it listens."""
    host, port = address.split(":")
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)

    def listens():
        assert process.poll() is None, f"the store ended with {process.returncode}"
        with socket.socket() as client:
            return client.connect_ex((host, int(port))) == 0

    try:
        eventually("the store", listens)
        yield
    finally:
        process.kill()
        process.wait()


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


def as_the_kubelet_would(container, folder, files=None):
    """A container's environment, with its mounts in `folder`. `files` is {volume: {name: text}}."""
    files, moved = files or {}, {}
    for mount in container["volumeMounts"]:
        moved[mount["mountPath"]] = volume = folder / mount["name"]
        volume.mkdir()
        for name, text in files.get(mount["name"], {}).items():
            (volume / name).parent.mkdir(exist_ok=True)
            (volume / name).write_text(text)
    paths = "|".join(map(re.escape, sorted(moved, key=len, reverse=True)))
    env = {}
    for entry in container["env"]:
        if reference := entry.get("valueFrom", {}).get("configMapKeyRef"):
            if text := files.get(reference["name"], {}).get(reference["key"]):
                env[entry["name"]] = text
            continue
        key = entry.get("valueFrom", {}).get("secretKeyRef", {}).get("key")
        text = files["swirls-proxy-secret"][key] if key else entry["value"]
        text = re.sub(
            r"\$\$|\$\(\w+\)", lambda found: "$" if found[0] == "$$" else "EXPANDED", text
        )
        env[entry["name"]] = re.sub(paths, lambda found: str(moved[found[0]]), text)
    return env


def helm_test(values, sandbox, folder, render=template):
    """Runs what the pod of `helm test` does."""
    config = {"upstream": {"url": sandbox}, "exchange": {"issuer": sandbox}}
    objects = rendered(render(merged(values, {"config": config})))
    (pod,) = [item for item in objects if item["kind"] == "Pod"]
    (container,), (volume,) = pod["spec"]["containers"], pod["spec"]["volumes"]
    files = {
        item["path"]: pod["metadata"]["annotations"][item["fieldRef"]["fieldPath"].split("'")[1]]
        for item in volume["downwardAPI"]["items"]
    }
    folder.mkdir(exist_ok=True)
    env = as_the_kubelet_would(container, folder, {volume["name"]: files})
    arguments = [BINARY if word.startswith("/") else word for word in container["args"]]
    return attempt(BINARY, *arguments, env=env)


def ledger_env(folder, url):
    """The settings of a shared ledger, for `local_env`."""
    (folder / "key").write_text(LEDGER_KEY)
    (folder / "password").write_text(STORE_PASSWORD)
    files = {"LEDGER__KEY_FILE": folder / "key", "LEDGER__PASSWORD_FILE": folder / "password"}
    return {"LEDGER__URL": url, **files}


def api_url(env):
    return f"http://{env['SWIRLS_PROXY_LISTEN']}/api"


def jwt(sandbox, subject):
    status, token = fetch(f"{sandbox}/idp/token?sub={subject}")
    assert status == 200, token
    return token
