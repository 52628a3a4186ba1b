"""The Compose file, short of an engine: Compose reads it, and the binary runs as it says."""

import json
import os

from kit import ROOT, attempt, refusal, run
from local import BINARY, api_url, caller, jwt, local_env, proxy

CONFIG = ["docker-compose", "-f", ROOT / "deploy/compose/compose.yaml", "config", "--format=json"]


def test_the_proxy_runs_with_its_settings_and_passes_its_healthcheck(sandbox, tmp_path):
    (tmp_path / "token").write_text(jwt(sandbox, "compose"))
    project = json.loads(run(*CONFIG, env={**os.environ, "SWIRLS_JWT_DIR": str(tmp_path)}))
    service = project["services"]["swirls-proxy"]
    (mount,) = service["volumes"]
    env = local_env(sandbox)
    for name, value in service["environment"].items():
        env[name] = value.replace(mount["target"], mount["source"])

    healthcheck = [BINARY, *service["healthcheck"]["test"][2:]]
    assert attempt(*healthcheck, env=env).returncode == 1
    with proxy(env):
        run(*healthcheck, env=env)
        assert caller(api_url(env)) == "compose"
    assert "volumes" not in project["services"]["app"]


def test_a_missing_folder_is_explained():
    result = attempt(*CONFIG, env={**os.environ, "SWIRLS_JWT_DIR": ""})
    assert "a file named token" in refusal(result)
