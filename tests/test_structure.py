"""The layout that docs/reference/development.md draws."""

import ast
import re

from support import TESTS

PACKAGE = TESTS.parent / "sionna_afdm"
#: From the bottom up. A package imports only from those before it.
ORDER = ["version", "core", "kernels", "coding", "frame", "channel", "receiver", "link"]
ORDER += ["sensing", "simulation", "analysis"]
FILES = list(PACKAGE.glob("*/**/*.py"))


def package_of(path):
    return path.relative_to(PACKAGE).parts[0]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("sionna_afdm"):
            yield from (f"{node.module}.{name.name}".split(".", 1)[1] for name in node.names)


def test_imports_run_down():
    upward = {
        (package_of(path), name)
        for path in FILES
        for name in imports_of(path)
        if ORDER.index(name.split(".")[0]) > ORDER.index(package_of(path))
    }
    assert upward == set()


def test_there_are_ten_packages():
    assert {package_of(path) for path in FILES} == set(ORDER[1:])


def test_links_and_receivers_do_not_ask_who_wrote_a_part():
    asking = {package_of(x) for x in FILES for name in imports_of(x) if "compat.packages" in name}
    assert asking.isdisjoint({"kernels", "frame", "receiver", "link", "sensing", "analysis"})


def test_links_and_sweeps_probe_for_no_attribute_of_a_part():
    probing = re.compile(r"hasattr\(|inspect\.|getattr\([^()]*,[^()]*,[^()]*\)")
    files = [x for x in FILES if package_of(x) == "link" or x.stem in ("simulator", "resuming")]
    found = {x.name for x in files if probing.search(x.read_text(encoding="utf-8"))}
    assert found == {"agreement.py", "options.py"}  # The latter reads our own signatures.
