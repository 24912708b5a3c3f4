"""Deals the slow tests into shares of about equal time, of which ``--share`` keeps one."""

import pytest

#: A slow test runs in one of this many runs of CI. Fewer shares make each run longer.
COUNT = 32
#: What a slow test takes unless its mark ``seconds`` says otherwise.
USUAL_SECONDS = 6


def seconds(item):
    mark = item.get_closest_marker("seconds")
    return mark.args[0] if mark else USUAL_SECONDS


def deal(items):
    """The share of each test. The longest go first, each to the share with the least so far."""
    totals, shares = [0] * COUNT, {}
    for item in sorted(items, key=lambda x: (-seconds(x), x.nodeid)):
        shares[item] = totals.index(min(totals))
        totals[shares[item]] += seconds(item)
    return shares


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        type=int,
        help=f"of the slow tests, keep only this share. The number is taken modulo {COUNT}.",
    )


@pytest.hookimpl(tryfirst=True)  # Before -k and -m, which must not change the shares.
def pytest_collection_modifyitems(config, items):
    if config.option.share is None:
        return
    shares = deal([item for item in items if item.get_closest_marker("slow")])
    others = {item for item, share in shares.items() if share != config.option.share % COUNT}
    config.hook.pytest_deselected(items=list(others))
    # A long test that came last would leave the other workers idle.
    items[:] = sorted((item for item in items if item not in others), key=seconds, reverse=True)


def pytest_terminal_summary(terminalreporter, config):
    if config.option.share is not None:
        share = config.option.share % COUNT
        terminalreporter.line(f"Slow tests: --share {share}, of the shares 0 to {COUNT - 1}")
