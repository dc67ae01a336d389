"""Loading the configuration from arguments, variables and a file."""

import pytest

from fumehood import InvalidInput, config


def test_arguments_override_variables_which_override_the_file(tmp_path, monkeypatch):
    (tmp_path / "config.toml").write_text('cpus = 2\nmemory_mib = "1G"\ndisk_mib = 100\nkernel = "boot/vmlinux"\n')
    monkeypatch.setenv("FUMEHOOD_MEMORY_MIB", "512")
    monkeypatch.setenv("FUMEHOOD_CPUS", "3")
    host, _, options, _ = config.load({"cpus": 4, "disk_mib": None}, tmp_path / "config.toml")
    assert (options.cpus, options.memory_mib, options.disk_mib) == (4, 512, 100)
    assert host.kernel == tmp_path / "boot/vmlinux"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_config_file_saved_on_windows(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "fumehood").mkdir()
    (tmp_path / "fumehood/config.toml").write_bytes('# é\r\nisolation = ["vm"]\r\n'.encode(encoding))
    assert config.load().options.isolation == ("vm",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"cpu = 2", "no setting 'cpu'\nDid you mean 'cpus'"),
        (b"keep_logs = 'perhaps'", "keep_logs in .*true or false|It must be true or false"),
        (b"\nbackend = qemu", "not TOML.*line 2"),
        (b"\n# caf\xe9", "line 2 of .* is not UTF-8"),
    ],
)
def test_a_bad_config_file(tmp_path, content, message):
    (tmp_path / "config.toml").write_bytes(content)
    with pytest.raises(InvalidInput, match=message):
        config.load({}, tmp_path / "config.toml")


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("FUMEHOOD_UNSAFE_NO_JAIL", "maybe")
    with pytest.raises(InvalidInput, match="FUMEHOOD_UNSAFE_NO_JAIL cannot be 'maybe'"):
        config.load({})


@pytest.mark.parametrize("roots", ['["projects", "/srv"]', '"projects,/srv"', '" projects, /srv"'])
def test_relative_paths_start_at_the_config_file(tmp_path, roots):
    (tmp_path / "config.toml").write_text(f'docker_socket = "docker.sock"\ndocker_bind_roots = {roots}')
    server = config.load({}, tmp_path / "config.toml").server
    assert server.docker_socket == tmp_path / "docker.sock"
    assert list(map(str, server.docker_bind_roots)) == [str(tmp_path / "projects"), "/srv"]
