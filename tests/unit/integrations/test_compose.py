"""How a Compose file is read. No sandbox starts, so the network rules are checked only as values."""

import pytest

from fumehood import InvalidInput, Unsupported
from fumehood.integrations.compose import reading
from fumehood.integrations.compose.services import services_of
from fumehood.integrations.compose.variables import Variables


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def read(tmp_path, warnings):
    def default_service(fields="", top=""):
        (path := tmp_path / "compose.yaml").write_text(f"services:\n  default: {{image: a, {fields}}}\n{top}")
        return services_of(reading.read(str(path), {"id": 7}, warnings.append), warnings.append)[0]

    return default_service


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$A-${A}$$A $ 1", "a-a$A $ 1"),
        ("${EMPTY:-x}|${EMPTY-x}|${UNSET-x}", "x||x"),
        ("${EMPTY:+x}|${EMPTY+x}|${UNSET+x}", "|x|"),
        ("${UNSET:-${ALSO_UNSET:-$A}}}", "a}"),
    ],
)
def test_variables_are_substituted(text, expected, warnings):
    assert Variables({"A": "a", "EMPTY": ""}, warnings.append).substitute(text) == expected
    assert warnings == []


@pytest.mark.parametrize(
    ("fields", "top", "allow", "warns"),
    [
        ("", "", ("*",), True),
        ("network_mode: bridge", "", ("*",), True),
        ("networks: [a, b]", "networks: {a: {internal: true}, b: }", ("*",), True),
        ("network_mode: none", "x-fumehood: {allow: [a.test]}", None, False),
        ("", "networks: {default: {internal: true}}", None, False),
        ("", "x-fumehood: {allow: [a.test]}", ("a.test",), False),
        ("", "x-fumehood: {allow: []}", None, False),
    ],
)
def test_a_service_has_the_internet_only_if_the_file_says_so(read, warnings, fields, top, allow, warns):
    network = read(fields, top).options["network"]
    assert (network and tuple(network.allow), bool(warnings)) == (allow, warns)


def test_keys_that_ask_for_nothing_are_accepted(read):
    fields = "privileged: false, ports: [], labels: [a], x-note: b, healthcheck: {disable: true}"
    assert read(fields, "volumes: {unused: }").health == {"Test": ["NONE"]}


def test_values_stay_as_they_were_written(read, tmp_path, monkeypatch, warnings):
    (tmp_path / ".env").write_text("SIZE=1.5gb\nPASSED=from the file\n")
    monkeypatch.setenv("PASSED", "from the host")
    fields = "environment: {A: no, B: 1.10, C: $SAMPLE_METADATA_ID, PASSED: , NOT_SET_ANYWHERE: }"
    options = read(f"{fields}, mem_limit: $SIZE, cpus: 1.5, network_mode: none", "version: '3'").options
    assert options["env"] == {"A": "no", "B": "1.10", "C": "7", "PASSED": "from the host"}
    assert (options["memory_mib"], options["cpus"], "rounded up" in warnings[0]) == (1536, 2, True)


@pytest.mark.parametrize(
    ("fields", "top", "error", "named"),
    [
        ("volumes: ['.:/a'], ports: [80]", "", Unsupported, "default.ports and services.default.volumes"),
        ("build: {no_cache: true, ssh: [a]}", "", Unsupported, "build.no_cache and services.default.build.ssh"),
        ("deploy: {resources: {reservations: {devices: [{}]}}}", "", Unsupported, "resources.reservations.devices"),
        ("sysctls: {a: 1}", "", Unsupported, "sysctls"),
        ("network_mode: host", "", Unsupported, "network_mode: host"),
        ("platform: linux/s390x", "", Unsupported, "platform"),
        ("networks: {default: {ipv4_address: 10.0.0.2}}", "", Unsupported, "ipv4_address"),
        ("", "networks: {default: {external: true}}", Unsupported, "networks.default.external"),
        ("", "include: [other.yaml]", Unsupported, "include"),
        ("", "x-fumehood: {alow: []}", Unsupported, "alow"),
        ("networks: [missing]", "", InvalidInput, "missing is not defined"),
        ("depends_on: [default]", "", InvalidInput, "circle"),
        ("user: '${NOT_SET_ANYWHERE:?}'", "", InvalidInput, "needs the variable NOT_SET_ANYWHERE"),
        ("healthcheck: {interval: soon}", "", InvalidInput, "not a duration"),
        ("{", "", InvalidInput, "not valid YAML"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(read, fields, top, error, named):
    with pytest.raises(error, match=named):
        read(fields, top)
