"""The stand-in for Swirls and Clerk, as a pod behind a Service."""

import json

from kit import eventually
from kube import aimed_at, container, pod

CLERK_SECRET = "ak_cluster_test"


class Sandbox:
    def __init__(self, space, token_lifetime):
        # A name, so that the static binary has to resolve one.
        self.url = f"http://sandbox.{space.name}.svc:8694"
        self.values = aimed_at(self.url)
        serve = (
            f"exec swirls-proxy sandbox --listen 0.0.0.0:8694 --public-url {self.url} "
            f"--token-lifetime {token_lifetime} --clerk-secret {CLERK_SECRET} --chat-interval 1s"
        )
        labels = {"app": "sandbox"}
        space.service("sandbox", 8694)
        self.pod = space.start(pod("sandbox", labels=labels, containers=[container(script=serve)]))
        self.pod.ready()
        probe = ["curl", "-fsS", "-m", "2", f"{self.url}/sandbox/trail"]
        eventually("the sandbox's Service", lambda: not self.pod.attempt(*probe).returncode)

    def fetch(self, path, flags=""):
        return self.pod.sh(f"curl -fsS {flags} 'http://127.0.0.1:8694{path}'")

    def jwt(self, subject):
        return self.fetch(f"/idp/token?sub={subject}")

    def access_token(self):
        form = (
            "-d grant_type=urn:ietf:params:oauth:grant-type:token-exchange "
            "-d subject_token_type=urn:ietf:params:oauth:token-type:jwt "
            f"-d subject_token={self.jwt('control')}"
        )
        return json.loads(self.fetch("/oauth2/token", form))["access_token"]

    def actions(self, subject):
        trail = json.loads(self.fetch("/sandbox/trail"))
        return [entry["action"] for entry in trail if entry["subject"] == subject]
