"""The Compose file, short of an engine: Compose reads it, and the binary runs as it says."""

import json
import os
import shutil
from pathlib import Path

import pytest

from kit import ROOT, attempt, eventually, refusal, run
from local import BINARY, api_url, call, caller, free_address, jwt, local_env, proxy, store

CONFIG = ["docker-compose", "-f", ROOT / "deploy/compose/compose.yaml", "config", "--format=json"]


class Project:
    """The services, with their volumes in `folder` and the store on a free port of loopback."""

    def __init__(self, folder, sandbox):
        (folder / "jwt").mkdir()
        (folder / "jwt/token").write_text(jwt(sandbox, "compose"))
        env = {**os.environ, "SWIRLS_JWT_DIR": str(folder / "jwt")}
        self.services = json.loads(run(*CONFIG, env=env))["services"]
        self.folder, self.address = folder, free_address()
        for name in ("policy", "stop"):
            shutil.copytree(ROOT / "deploy/compose" / name, folder / name)
        settings = self.services["swirls-proxy"]["environment"]
        self.env = local_env(sandbox)
        self.env |= {name: self.moved("swirls-proxy", text) for name, text in settings.items()}
        self.make_secrets()

    def moved(self, service, text):
        for mount in self.services[service]["volumes"]:
            volume = self.folder / Path(mount["source"]).name
            volume.mkdir(exist_ok=True)
            text = text.replace(mount["target"], str(volume))
        port = self.address.split(":")[1]
        text = text.replace("valkey:6379", self.address).replace("-p 6379", f"-p {port}")
        return text.replace("port 6379", f"bind 127.0.0.1\nport {port}").replace("$$", "$")

    def command(self, service):
        words = self.services[service]["entrypoint"] + self.services[service]["command"]
        return [self.moved(service, word) for word in words]

    def make_secrets(self):
        run(*self.command("ledger-secrets"))

    def store(self):
        return store(self.command("valkey"), self.address)

    def store_is_healthy(self):
        _, script = self.services["valkey"]["healthcheck"]["test"]
        return attempt("sh", "-c", self.moved("valkey", script)).returncode == 0


@pytest.fixture
def project(sandbox, tmp_path):
    return Project(tmp_path, sandbox)


def test_the_proxy_runs_with_its_settings_and_passes_its_healthcheck(project, tmp_path):
    env = project.env
    assert env["SWIRLS_PROXY_AUDIT__OUTPUT"] == "stdout"
    assert env["SWIRLS_PROXY_MAX_CONNECTIONS"] == "1024"

    healthcheck = [BINARY, *project.services["swirls-proxy"]["healthcheck"]["test"][2:]]
    assert attempt(*healthcheck, env=env).returncode == 1
    with project.store(), proxy(env):
        run(*healthcheck, env=env)
        assert caller(api_url(env)) == "compose"
        (tmp_path / "policy/team.yaml").write_text("deny: [projects.*]")
        eventually("the rule", lambda: "team.yaml" in call(api_url(env))[1])
        (tmp_path / "stop/reason").write_text("a drill")
        eventually("the stop", lambda: "a drill" in call(api_url(env))[1])
    assert "volumes" not in project.services["app"]


def test_a_count_outlives_a_crash_of_both_the_proxy_and_the_store(project, tmp_path):
    (tmp_path / "policy/team.yaml").write_text('limits: ["1/1h * *"]')
    for status in (200, 429):
        assert not project.store_is_healthy()
        project.make_secrets()
        with project.store():
            eventually("the store's healthcheck", project.store_is_healthy)
            with proxy(project.env):
                assert call(api_url(project.env))[0] == status


def test_the_store_wants_its_password_has_no_key_and_passes_doctor(project):
    assert "ledger-key" not in [mount["source"] for mount in project.services["valkey"]["volumes"]]
    with project.store():
        assert "NOAUTH" in run("valkey-cli", "-u", f"redis://{project.address}", "ping")
        assert "ledger" in run(BINARY, "doctor", env=project.env)


def test_a_missing_folder_is_explained():
    result = attempt(*CONFIG, env={**os.environ, "SWIRLS_JWT_DIR": ""})
    assert "a file named token" in refusal(result)
