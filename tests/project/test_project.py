"""The layers, the start-up, and the manual."""

import ast
import contextlib
import doctest
import re
import runpy
import shlex
import subprocess
import sys

import pytest
from support import CAPTURES, ROOT, klipsniff, sample

from klipsniff.output.tables.schemas import SCHEMAS

LAYERS = [
    *("errors", "vocabulary", "columns", "clock_wrap", "files"),
    *(
        "sources",
        "printer",
        "protocol",
        "dictionaries",
        "decoding",
        "measurements",
        "diagnosis",
        "store",
        "traffic",
        "output",
        "web",
    ),
    *("stored", "live", "remote", "inputs", "doctor", "service", "api", "cli", "__main__", "__init__"),
]
DIAGNOSIS = ["words", "inputs", "knowledge", "results", "observe", "reason", "summary", "wording"]
DIAGNOSIS += ["of_capture", "of_host", "diagnose", "__init__"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
HEAVY = {"numpy", "pandas", "matplotlib", "can", "cantools", "rich", "jinja2"}


def imports(path):
    for statement in ast.walk(ast.parse(path.read_text())):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            assert not statement.level, f"{path}: a relative import would slip past this test"
            yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


def test_imports_run_one_way():
    files = sorted((ROOT / "klipsniff").rglob("*.py"))
    assert len(files) > 50
    for path in files:
        own = LAYERS.index(path.relative_to(ROOT / "klipsniff").parts[0].removesuffix(".py"))
        for parts in (name.split(".") for name in imports(path) if name != "klipsniff.__version__"):
            assert parts[0] != "klipsniff" or LAYERS.index(parts[1]) <= own, f"{path} imports {'.'.join(parts)}"
            if LAYERS[own] == "protocol":
                assert parts[0] not in {"os", "io", "pathlib", "socket", *HEAVY - {"numpy"}}, path


def test_imports_run_one_way_within_the_diagnosis():
    folder = ROOT / "klipsniff" / "diagnosis"
    for path in folder.rglob("*.py"):
        own = DIAGNOSIS.index(path.relative_to(folder).parts[0].removesuffix(".py"))
        inner = [name.split(".")[2] for name in imports(path) if name.startswith("klipsniff.diagnosis.")]
        assert [name for name in inner if DIAGNOSIS.index(name) > own] == [], path


@pytest.mark.parametrize(
    ("arguments", "allowed"),
    [
        (["--help"], set()),
        (["decode", sample("short")], {"numpy"}),
        (["analyze", sample("short")], {"numpy"}),
        (["report", sample("short"), "-o", "-"], {"numpy", "jinja2"}),
    ],
    ids=["help", "decode", "analyze", "report"],
)
def test_a_command_loads_only_the_libraries_that_it_uses(arguments, allowed):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "klipsniff", *arguments], capture_output=True, text=True, check=True
    )
    assert set(re.findall(r"\| +(\w+)$", done.stderr, re.M)) & HEAVY == allowed


def test_a_log_alone_loads_nothing_that_only_a_capture_needs():
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "klipsniff",
        "analyze",
        CAPTURES / "host-stalled.klippy.log.gz",
    ]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "observe.log" in loaded
    assert (
        re.findall(r"klipsniff\.(?:dictionaries|decoding\.pipeline|diagnosis\.observe\.(?:capture|host))", loaded) == []
    )


def test_no_test_imports_another():
    assert [
        path.name for path in (ROOT / "tests").rglob("*.py") if any(name.startswith("test_") for name in imports(path))
    ] == []


def test_the_python_examples():
    with contextlib.chdir(ROOT):
        failed, tried = doctest.testfile(str(ROOT / "docs" / "python.md"), module_relative=False)
    assert (failed, tried > 10) == (0, True)


@pytest.mark.parametrize(
    "line", [line for page in PAGES for line in re.findall(r"^    klipsniff (.*captures/.*)", page.read_text(), re.M)]
)
def test_the_command_examples(tmp_path, line):
    (tmp_path / "captures").symlink_to(CAPTURES)
    with contextlib.chdir(tmp_path):
        result = klipsniff(*shlex.split(line))
    assert result.out.count("\n") > 1 or "wrote" in result.err


@pytest.mark.parametrize(
    ("line", "shown"),
    re.findall(r"```console\n\$ klipsniff (.*?)\n(.*?)(?:\.\.\.\n)?```", PAGES[0].read_text(), re.S),
    ids=["verdict", "rows"],
)
def test_the_readme_shows_real_output(line, shown):
    with contextlib.chdir(ROOT):
        assert klipsniff(*line.split()).out.startswith(shown)


def test_the_manual_lists_every_finding_and_column():
    page = runpy.run_path(str(ROOT / "docs" / "write_findings.py"))["page"]()
    assert page == (ROOT / "docs" / "findings.md").read_text(), "run `make docs`"
    commands = "".join((ROOT / "docs" / name).read_text() for name in ("commands.md", "traffic.md"))
    names = {re.sub("^(to|from)_node_", "", name) for schema in SCHEMAS.values() for name in schema}
    assert [name for name in names if f"`{name}`" not in commands] == []


def test_the_manuals_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())]
    assert len(links) > 15
    for page, link in links:
        name, _, anchor = link.partition("#")
        assert (page.parent / name).exists(), link
        headings = re.findall(r"^#+ (.*)", (page.parent / name).read_text().lower(), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], link
