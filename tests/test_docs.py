import re

import pytest

import fumehood
from tests.support import CHECKOUT, snippets

PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]
# The cluster's tests run that page's.
SNIPPETS = [(page.name, code) for page in PAGES if page.name != "cluster.md" for code in snippets(page)]


@pytest.mark.slow
@pytest.mark.parametrize(("page", "code"), SNIPPETS, ids=[page for page, _ in SNIPPETS])
def test_a_snippet_runs(built, page, code, request, monkeypatch):
    if "connect(" in code:
        tenant = request.getfixturevalue("far_tenant")
        monkeypatch.setenv("FUMEHOOD_URL", tenant.server.url)
        monkeypatch.setenv("FUMEHOOD_API_KEY", tenant.key)
    built("@shell")
    names = {}
    exec(compile(code, page, "exec"), names)
    assert "fumehood" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        headings = re.findall(r"(?m)^#+ (.*)", (page.parent / path if path else page).read_text())
        assert anchor in ["", *(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings)]


@pytest.mark.parametrize("module", [fumehood, fumehood.aio, fumehood.plugins], ids=lambda module: module.__name__)
def test_every_public_name_is_what_it_says_and_is_documented(module):
    text = "".join(page.read_text() for page in PAGES)
    for name in module.__all__:
        assert getattr(module, name).__name__.endswith(name)
        assert re.search(rf"\b{name}\b", text), name
