"""What conditions, limits, receipts and reloads cost, and how fast a trail is read."""

import json
import re
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import UTC, datetime
from http.client import HTTPConnection
from pathlib import Path

from compare.lab import Lab, Target
from compare.load import TURN, Sample, take_turns
from compare.report import Figures, Goal, Report, figures, ratios
from compare.wrk import Wrk
from kit.command import Failure
from kit.credentials import jwt
from kit.messages import PLACEHOLDER, RPC_PATH, sdk_request
from kit.process import LOOPBACK
from kit.proxy import Proxy

_RUN = "workflows.executeWorkflow"
_LIMIT = f"10000000/1m {_RUN}"
_CONNECTIONS = 32
_RELOAD_SECONDS = 20
_TRAIL_LINES = 1_000_000


@dataclass(frozen=True)
class Job:
    # With none there is no policy and no trail.
    rules: int = 50
    body_bytes: int = 1024
    # With none the workload calls.
    subjects: int = 0

    def __str__(self) -> str:
        policy = f"{self.rules} rules, a limit and receipts" if self.rules else "no policy"
        callers = f", {self.subjects:,} subjects" if self.subjects else ""
        return f"{policy}, a {self.body_bytes // 1024} KiB body{callers}"


def conditions(lab: Lab, report: Report) -> None:
    """CPU with 50 rules, three conditions on a 1 KiB body, a limit and receipts."""
    cpu, _ = _compare(lab, report, Job(rules=0), Job())
    report.target(f"CPU with {Job()}, against no policy", Goal(1.4, "×"), cpu)


def growth(lab: Lab, report: Report) -> None:
    """CPU and memory under that policy with ten times the rules, subjects or body."""
    for what, few, many, most in (
        ("500 rules against 50", Job(), Job(rules=500), 10),
        # A call is no more work for there being more subjects.
        ("10,000 subjects against 1,000", Job(subjects=1000), Job(subjects=10_000), 1.3),
        ("a 10 KiB body against 1", Job(), Job(body_bytes=10 * 1024), 10),
        ("a 1,000 KiB body against 100", Job(body_bytes=102_400), Job(body_bytes=1_024_000), 10),
    ):
        cpu, memory = _compare(lab, report, few, many)
        report.target(f"CPU per judged call, {what}", Goal(most, "×"), cpu)
        report.target(f"Resident memory under a policy, {what}", Goal(10, "×"), memory)


def _compare(lab: Lab, report: Report, base: Job, other: Job) -> tuple[Figures, Figures]:
    """The ratios of `other` to `base`, in CPU and in memory."""
    with ExitStack() as stack:
        runs = {
            f"{build}, {job}": _start(stack, lab, build, job)
            for job in (base, other)
            for build in lab.builds
        }
        samples = take_turns({name: load for name, (_, load) in runs.items()}, lab.rounds, turns=10)
        cpu = figures(samples, Sample.cpu_us)
        memory = {name: [proxy.resident_mb()] for name, (proxy, _) in runs.items()}
        if any(proxy.metric("audit_dropped_total") for proxy, _ in runs.values()):
            raise Failure("audit lines were dropped")

    def compared(figure: str, values: Figures) -> Figures:
        for job in base, other:
            report.detail(f"{figure}, {job}", {b: values[f"{b}, {job}"] for b in lab.builds})
        return {b: ratios(values[f"{b}, {other}"], values[f"{b}, {base}"]) for b in lab.builds}

    return compared("CPU µs per POST", cpu), compared("Resident MB", memory)


def _start(stack: ExitStack, lab: Lab, build: str, job: Job) -> tuple[Proxy, Wrk]:
    settings: dict[str, str | Path | list[str]] = {}
    folder = lab.folder("policy")
    if job.rules:
        _write_policy(folder / "policy.yaml", _rules(job.rules, "wf_triage|wf_reply"))
        settings |= {"policy.dir": folder, "audit.output": folder / ".trail"}
        stack.callback((folder / ".trail").unlink)
    if job.subjects:
        settings |= {"users.mode": "required", "users.issuers": "*"}
    proxy = lab.start_build(stack, build, lab.tls, settings)
    users = [f"user_{number:027}" for number in range(job.subjects)]
    callers = [(user, jwt(user)) for user in users] or [("workload", PLACEHOLDER)]
    requests = [
        sdk_request("POST", RPC_PATH, bearer, _body("wf_reply", subject, job.body_bytes))
        for subject, bearer in callers
    ]
    # More of the largest bodies at once would pass the proxy's budget for them.
    connections = _CONNECTIONS if job.body_bytes < 100_000 else 8
    target = Target(f"{build}, {job}", proxy.port, PLACEHOLDER, proxy)
    load = Wrk(stack, lab, target, connections=connections, requests=requests)
    warm_up = Sample()
    while warm_up.calls < 2 * job.subjects + 10 * connections:
        load.turn(TURN, warm_up)
    if job.rules:
        _check_it_is_judged(proxy, folder / ".trail", *callers[0])
    return proxy, load


def _check_it_is_judged(proxy: Proxy, trail: Path, subject: str, bearer: str) -> None:
    with closing(HTTPConnection(LOOPBACK, proxy.port, timeout=30)) as connection:
        if _post(connection, RPC_PATH, _body("wf_other", subject), bearer) != 403:
            raise Failure("the condition let another workflow run")
    deadline = time.monotonic() + 30
    while b'"results":{"executionId":"' not in trail.read_bytes():
        if time.monotonic() > deadline:
            raise Failure("the trail has no receipt")
        time.sleep(0.05)


def _rules(count: int, workflows: str) -> dict[str, list[str]]:
    """Only the very last one matches, so that each call meets them all."""
    others = [f"area{n}.*" if n % 2 else f"workflows.action{n}" for n in range(count - 1)]
    last = f"{_RUN} workflowId={workflows} input.user=$subject input.amount<=100"
    half = count // 2
    return {
        "procedures": [rule.replace("*", "action") for rule in others],
        "deny": others[:half],
        "allow": [*others[half:], last],
        "limits": [_LIMIT],
    }


def _write_policy(path: Path, lists: dict[str, list[str]]) -> None:
    draft = path.with_name(".draft")
    draft.write_text(json.dumps(lists))
    draft.replace(path)


def _body(workflow: str, subject: str, size: int = 1024) -> bytes:
    """Half is one long text, and half is small records, which take the longest to read."""
    items = [{"id": n % 1000, "tag": "mail", "open": True} for n in range(size // 72)]

    def with_text(text: str) -> bytes:
        fields = {"ticket": text, "items": items, "user": subject, "amount": 40}
        call = {"json": {"workflowId": workflow, "input": fields}}
        return json.dumps(call, separators=(",", ":")).encode()

    return with_text(("No mail since Monday. " * (size // 22))[: size - len(with_text(""))])


def _post(connection: HTTPConnection, path: str, body: bytes, bearer: str = PLACEHOLDER) -> int:
    headers = {"content-type": "application/json", "authorization": f"Bearer {bearer}"}
    connection.request("POST", path, body, headers)
    reply = connection.getresponse()
    reply.read()
    return reply.status


def changes(lab: Lab, report: Report) -> None:
    """Calls that fail, or that meet half a policy, while it changes each second under load."""
    counts = {build: _under_changes(lab, build) for build in lab.builds}
    for name in "changes of policy", "calls under them", "probes for half a policy":
        report.detail(name.capitalize(), {b: [own[name]] for b, own in counts.items()}, digits=0)
    wrong: Figures = {build: [own["wrong"]] for build, own in counts.items()}
    report.target(
        "Calls that fail or meet half a policy, a change each second", Goal(0, "calls"), wrong
    )


def _under_changes(lab: Lab, build: str) -> Counter[str]:
    # Both versions allow the load and deny both probes. The allow list of either, with the deny
    # list of the other, lets a probe through; and only one version reads the load's body.
    versions = [_rules(50, "wf_reply"), _rules(50, "wf_reply")]
    versions[1]["allow"][-1] = _RUN
    probes = ["probe.first", "probe.second"]
    for version, probe in zip(versions, probes, strict=True):
        version["allow"].append(probe)
        version["deny"].append(probe)
        version["procedures"] += probes

    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        folder = lab.folder("policy")
        _write_policy(folder / "policy.yaml", versions[0])
        proxy = lab.start_build(stack, build, lab.tls, {"policy.dir": folder})
        target = Target(build, proxy.port, PLACEHOLDER, proxy)
        request = sdk_request("POST", RPC_PATH, PLACEHOLDER, _body("wf_reply", "workload"))
        load, sample = (
            Wrk(stack, lab, target, connections=_CONNECTIONS, requests=[request]),
            Sample(),
        )
        is_over = threading.Event()

        def probe_until_over() -> None:
            with closing(HTTPConnection(LOOPBACK, proxy.port, timeout=30)) as connection:
                while not is_over.is_set():
                    for probe in probes:
                        counts["probes for half a policy"] += 1
                        counts["wrong"] += _post(connection, f"/api/rpc/{probe}", b"") != 403

        prober = threading.Thread(target=probe_until_over)
        prober.start()
        stack.callback(prober.join)
        stack.callback(is_over.set)
        for second in range(1, _RELOAD_SECONDS + 1):
            _write_policy(folder / "policy.yaml", versions[second % 2])
            proxy.child.send_signal(signal.SIGHUP)
            # It raises at any reply but a 200.
            load.turn(1, sample)
        if not prober.is_alive():
            raise Failure("a probe's connection broke")
        counts["calls under them"] = sample.calls
        counts["changes of policy"] = proxy.log.read_text().count("a policy layer is in force") - 1
    if counts["changes of policy"] != _RELOAD_SECONDS:
        raise Failure(f"{counts['changes of policy']} changes applied in {_RELOAD_SECONDS} s")
    return counts


def trail(lab: Lab, report: Report) -> None:
    """Time and memory of `policy suggest` and `policy check` on a million lines."""
    folder = lab.folder("trail")
    lines, suggested, checked = folder / "audit.jsonl", folder / "policy.toml", folder / "checked"
    _write_trail(lines)
    (folder / "denying.toml").write_text('deny = ["* *"]')
    commands: list[tuple[str, list[str | Path], Path, str]] = [
        ("`suggest`", ["suggest"], suggested, f"from {_TRAIL_LINES} calls"),
        ("`check` of what it suggests", ["check", suggested], checked, "deny 0, and can't judge 0"),
        (
            "`check` that lists every call",
            ["check", folder / "denying.toml"],
            checked,
            f"deny {_TRAIL_LINES},",
        ),
    ]
    for name, arguments, output, proof in commands:
        costs = {
            build: _cost([binary, "policy", *arguments, lines], output, proof)
            for build, binary in lab.builds.items()
        }
        seconds, peak = ({build: [cost[n]] for build, cost in costs.items()} for n in (0, 1))
        report.target(f"Time of {name}, a million lines", Goal(10, "s"), seconds)
        report.target(f"Peak memory of {name}, a million lines", Goal(100, "MB"), peak)
    lines.unlink()


def _write_trail(path: Path) -> None:
    """Ten calls a second by 10,000 subjects: a third are runs, of 50 workflows."""
    reads = ["workflows/listWorkflows", "workflows/getExecution"]
    with path.open("w") as file:
        for n in range(_TRAIL_LINES):
            is_run = n % 3 == 2
            ended = datetime.fromtimestamp(1.8e9 + n / 10, UTC).isoformat(timespec="milliseconds")
            line = {
                "event": "request",
                "time": ended.replace("+00:00", "Z"),
                "request_id": f"960cf9b07cc94261-{n}",
                "exchange_id": "960cf9b07cc94261-1",
                "subject": f"user_{n % 10_000:027}",
                "method": "POST",
                "path": RPC_PATH if is_run else f"/api/rpc/{reads[n % 3]}",
                "status": 200,
                "decision": "allowed",
                "duration_ms": 40,
                "arguments": [{"projectId": "proj_1"}, {}, {"workflowId": f"wf_{n % 50}"}][n % 3],
                "results": {"executionId": f"{n:036}"} if is_run else {},
            }
            file.write(json.dumps(line, separators=(",", ":")) + "\n")


def _cost(command: list[str | Path], output: Path, proof: str) -> tuple[float, float]:
    """Its seconds, and its peak in MB. rusage would count this process's memory too."""
    started, peak_kib = time.perf_counter(), 0
    with output.open("wb") as stdout, subprocess.Popen(command, env={}, stdout=stdout) as child:
        while child.poll() is None:
            status = Path(f"/proc/{child.pid}/status").read_text()
            peak_kib = max([peak_kib, *map(int, re.findall(r"VmHWM:\s*(\d+)", status))])
            time.sleep(0.01)
    seconds = time.perf_counter() - started
    with output.open() as printed:
        if not any(proof in line for line in printed):
            raise Failure(f"{command[1:3]} ended with {child.returncode}, and without {proof!r}")
    return seconds, peak_kib * 1024 / 1e6
