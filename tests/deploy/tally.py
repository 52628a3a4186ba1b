"""A pytest plugin: ends the run with `N passed, N failed`."""


def pytest_unconfigure(config):
    stats = config.pluginmanager.get_plugin("terminalreporter").stats
    failed = sum(len(stats.get(outcome, [])) for outcome in ("failed", "error"))
    print(f"{len(stats.get('passed', []))} passed, {failed} failed")
