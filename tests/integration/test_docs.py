"""The manual's examples run, its links work, and its API reference is complete."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
import textwrap

import pytest

from tests.support import CHECKOUT, snippets

PAGES = sorted(str(path.relative_to(CHECKOUT)) for path in [*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/**/*.md")])
NEEDS_A_CLUSTER = "docs/operations/cluster.md"  # The cluster's tests run this page's snippet.
SNIPPETS = [
    pytest.param(page, code, id=f"{page}-{number}")
    for page in PAGES
    if page != NEEDS_A_CLUSTER
    for number, code in enumerate(snippets(CHECKOUT / page), 1)
]
PUBLIC_MODULES = ["fumehood", "fumehood.aio", "fumehood.cluster", "fumehood.plugins", "fumehood.testing"]


def prose(path):
    """Return the text of a page without its code blocks."""
    return re.sub(r"(?s)```.*?```", "", path.read_text())


def anchors(path):
    headings = re.findall(r"(?m)^#+ (.*)", prose(path))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The site, built strictly, so that any warning is a failure."""
    directory = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", directory]
    build = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    return directory


@pytest.mark.slow
@pytest.mark.parametrize(("page", "code"), SNIPPETS)
def test_snippet_runs(built, page, code, request, monkeypatch, tmp_path):
    if "connect(" in code:
        tenant = request.getfixturevalue("shared_tenant")
        monkeypatch.setenv("FUMEHOOD_URL", tenant.server.url)
        monkeypatch.setenv("FUMEHOOD_API_KEY", tenant.key)
    if "@shell" in code:
        built("@shell")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page, "exec"), {})


@pytest.mark.parametrize("page", PAGES)
def test_snippets_that_are_not_run_are_valid_python(page):
    for code in re.findall(r"(?s)```py\n(.*?)```", (CHECKOUT / page).read_text()):
        compile(textwrap.dedent(code), page, "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_anchors_exist(page):
    source = CHECKOUT / page
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose(source)):
        target = source.parent / path if path else source
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES)
def test_repository_paths_exist(page):
    for path in re.findall(r"`((?:benchmarks|deploy|docs|examples|src|tests|tools)/[\w./-]*)`", prose(CHECKOUT / page)):
        assert (CHECKOUT / path).exists(), path


def test_pages_that_the_source_names_exist():
    files = [path for top in ("src", "deploy", "examples") for path in (CHECKOUT / top).rglob("*") if path.is_file()]
    named = {
        name for path in files if path.suffix != ".pyc" for name in re.findall(rb"docs/[\w/-]+\.md", path.read_bytes())
    }
    assert named
    assert [name for name in named if not (CHECKOUT / name.decode()).exists()] == []


@pytest.mark.slow
def test_the_site_is_searchable_and_loads_nothing_from_the_network(site):
    assert "workspace" in (site / "search/search_index.json").read_text()
    for page in site.rglob("*.html"):
        assert not re.search(r'<(?:link|script|img)\b[^>]*\b(?:href|src)="(?:https?:)?//', page.read_text()), page


@pytest.mark.slow
@pytest.mark.parametrize("module_name", PUBLIC_MODULES)
def test_the_reference_has_every_public_name_and_method(site, module_name):
    html = "".join(page.read_text() for page in site.glob("reference/python/*.html"))
    # The asyncio version of a name also documents the blocking version.
    documented = {name.replace(".aio.", ".") for name in re.findall(r'id="(fumehood\.[\w.]+)"', html)}
    module = importlib.import_module(module_name)
    expected = set()
    for name in module.__all__:
        value = getattr(module, name)
        assert value.__name__.endswith(name)
        if not inspect.ismodule(value):
            path = f"{module_name}.{name}".replace(".aio.", ".")
            members = set(dir(value)) - set(dir(Exception)) if inspect.isclass(value) else set()
            if inspect.isclass(value) and issubclass(value, OSError):
                members -= set(dir(OSError))
            expected |= {path, *(f"{path}.{member}" for member in members if not member.startswith("_"))}
    assert expected - documented == set()
