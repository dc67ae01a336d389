"""Redirects, challenges and rate limits, with a real registry behind a proxy."""

import os

import pytest

import fumehood
from fumehood._util.progress import Gauge
from tests.helpers import oci, registries

PUBLIC, PRIVATE = "library/protocol", "team/protocol"


@pytest.fixture(scope="module")
def with_tokens(registry, registry_files, tmp_path_factory):
    """The address of a registry that wants tokens. It has the same images as `registry`, which wants a password."""
    source = oci.layout(tmp_path_factory.mktemp("protocol"), oci.layer(oci.entry("file", os.urandom(100))))
    for repository in (PUBLIC, PRIVATE):
        registries.push(f"oci:{source}", f"{registry}/{repository}")
    with registries.tokens(registry_files) as auth, registries.registry(registry_files, auth) as address:
        yield address


@pytest.mark.parametrize("status", [302, 307, 308])
def test_a_redirect_within_the_origin_stays_logged_in(status, with_tokens, registry, log_in):
    def redirect(request, *reply):
        return reply if "?" in request.path or reply[0] != 200 else (status, b"", {"Location": f"{request.path}?moved"})

    with registries.faulty_proxy(registry, redirect) as address:
        log_in(address)
        assert fumehood.pull_image(f"{address}/{PRIVATE}").source == "registry"


def test_another_registry_is_answered_with_only_its_own_credentials(with_tokens, log_in):
    seen = []

    def redirect(request, *reply):
        seen.append(request.headers["Authorization"])
        target = request.path.replace("/public/", f"/{PUBLIC}/").replace("/private/", f"/{PRIVATE}/")
        return 307, b"", {"Location": f"http://{with_tokens}{target}"}

    with registries.faulty_proxy(with_tokens, redirect) as front:
        assert fumehood.pull_image(f"{front}/public").source == "registry"
        log_in(front)  # The other registry would accept this password, if it got it.
        with pytest.raises(fumehood.NotFound, match=f"docker login {with_tokens}"):
            fumehood.pull_image(f"{front}/private")
        log_in(with_tokens)
        assert fumehood.pull_image(f"{front}/private").source == "registry"
    assert set(seen) == {None}


@pytest.mark.parametrize(
    "arrange",
    [lambda *both: [*both], lambda *both: [*both[::-1]], lambda *both: ", ".join(both), lambda a, b: f"{b}, {a}"],
    ids=["basic first", "bearer first", "one header", "one header, bearer first"],
)
def test_the_bearer_challenge_is_found_among_several(arrange, with_tokens, log_in):
    def add_basic(request, status, body, headers):
        if status == 401:
            headers["Www-Authenticate"] = arrange('Basic realm="a \\"Bearer\\", b"', headers["Www-Authenticate"])
        return status, body, headers

    with registries.faulty_proxy(with_tokens, add_basic) as address:
        log_in(address)
        assert fumehood.pull_image(f"{address}/{PRIVATE}").source == "registry"


@pytest.mark.parametrize(
    ("value", "seconds"), [("45", 45), ("Mon, 01 Jan 2001 00:01:30 GMT", 90), ("soon", 0.5), ("3600", None)]
)
def test_a_rate_limit_is_waited_out_or_reported(value, seconds, with_tokens, monkeypatch):
    """An invalid value gets the usual delay of a second retry, since the first attempt was over TLS."""
    waits, limited = [], [(429, b"", {"Retry-After": value})]
    monkeypatch.setattr(Gauge, "pause", lambda self, delay: waits.append(delay))

    def limit(request, *reply):
        request.date_time_string = lambda: "Mon, 01 Jan 2001 00:00:00 GMT"
        return limited.pop() if limited else reply

    with registries.faulty_proxy(with_tokens, limit) as address:
        if seconds:
            fumehood.pull_image(f"{address}/{PUBLIC}")
        else:
            with pytest.raises(fumehood.BuildFailed, match=r"answered 429\nTry again in 3600 s"):
                fumehood.pull_image(f"{address}/{PUBLIC}")
    assert list(filter(None, waits)) == ([seconds] if seconds else [])


@pytest.mark.parametrize("location", ["?again", "file:///nothing"])
def test_a_redirect_that_leads_nowhere_is_explained(location, with_tokens):
    with (
        registries.faulty_proxy(with_tokens, lambda *_: (302, b"", {"Location": location})) as address,
        pytest.raises(fumehood.BuildFailed, match="redirects in a loop, or to a URL that is not HTTP"),
    ):
        fumehood.pull_image(f"{address}/{PUBLIC}")
