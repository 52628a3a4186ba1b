"""The Compose file, short of an engine: Compose reads it, and the binary runs as it says."""

import json
import os
import shutil
from pathlib import Path

from kit import ROOT, attempt, eventually, refusal, run
from local import BINARY, api_url, call, caller, jwt, local_env, proxy

CONFIG = ["docker-compose", "-f", ROOT / "deploy/compose/compose.yaml", "config", "--format=json"]


def test_the_proxy_runs_with_its_settings_and_passes_its_healthcheck(sandbox, tmp_path):
    (tmp_path / "token").write_text(jwt(sandbox, "compose"))
    project = json.loads(run(*CONFIG, env={**os.environ, "SWIRLS_JWT_DIR": str(tmp_path)}))
    service = project["services"]["swirls-proxy"]
    token, *live = service["volumes"]
    folders = {token["target"]: tmp_path}
    for mount in live:
        copy = tmp_path / Path(mount["source"]).name
        folders[mount["target"]] = shutil.copytree(mount["source"], copy)
    env = local_env(sandbox)
    for name, value in service["environment"].items():
        for target, folder in folders.items():
            value = value.replace(target, str(folder))
        env[name] = value
    assert env["SWIRLS_PROXY_AUDIT__OUTPUT"] == "stdout"
    assert env["SWIRLS_PROXY_MAX_CONNECTIONS"] == "1024"

    healthcheck = [BINARY, *service["healthcheck"]["test"][2:]]
    assert attempt(*healthcheck, env=env).returncode == 1
    with proxy(env):
        run(*healthcheck, env=env)
        assert caller(api_url(env)) == "compose"
        (tmp_path / "policy/team.yaml").write_text("deny: [projects.*]")
        eventually("the rule", lambda: "team.yaml" in call(api_url(env))[1])
        (tmp_path / "stop/reason").write_text("a drill")
        eventually("the stop", lambda: "a drill" in call(api_url(env))[1])
    assert "volumes" not in project["services"]["app"]


def test_a_missing_folder_is_explained():
    result = attempt(*CONFIG, env={**os.environ, "SWIRLS_JWT_DIR": ""})
    assert "a file named token" in refusal(result)
