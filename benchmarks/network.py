"""HTTPS through the gateway on `process`, against the same curl fetching the same file directly.

The server is nginx on loopback. The times come from curl, so they include no start-up. `benchmarks.headline` measures
plain HTTP in the same way.
"""

import os
import resource
import socket
import statistics
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import fumehood
from benchmarks.race import BACKENDS, output_of
from benchmarks.report import heading, target
from fumehood._util import programs
from tests import support
from tests.helpers import mocks

ROUNDS, SIZE = 7, 1 << 30
ALLOW = ["yes.test:*", "127.0.0.1"]
NGINX = """daemon off; master_process off; pid {top}/pid; events {{}}
http {{
    access_log off;
    client_body_temp_path {top}; proxy_temp_path {top};
    fastcgi_temp_path {top}; uwsgi_temp_path {top}; scgi_temp_path {top};
    server {{
        listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl; root {top};
        ssl_certificate {top}/yes.test.pem; ssl_certificate_key {top}/yes.test.key;
    }}
}}"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def nginx(top):
    ports = {"plain": free_port(), "secure": free_port()}
    (top / "nginx.conf").write_text(NGINX.format(top=top, **ports))
    with subprocess.Popen([programs.find("nginx"), "-e", "stderr", "-c", top / "nginx.conf"]) as server:
        try:
            support.wait_until((top / "pid").exists)
            yield ports.values()
        finally:
            server.terminate()


@contextmanager
def serving(size):
    """Serve a file of that size as yes.test, and yield the ports for HTTP and HTTPS."""
    with tempfile.TemporaryDirectory() as name, mocks.resolver({"yes.test": ["127.0.0.1"]}) as resolver:
        authority = mocks.Authority(top := Path(name))
        authority.context("yes.test")
        with (top / "large").open("wb") as file:
            for _ in range(size >> 20):
                file.write(os.urandom(1 << 20))
            os.fsync(file.fileno())  # Or the kernel would write it out during a download.
        os.environ |= dict.fromkeys(("SSL_CERT_FILE", "CURL_CA_BUNDLE"), str(authority.certificate))
        os.environ |= {"FUMEHOOD_DNS_SERVERS": f"127.0.0.1:{resolver.port}", "no_proxy": "*"}
        with nginx(top) as ports:
            yield ports


def sandbox(options):
    return fumehood.Sandbox(network=fumehood.Network(ALLOW), **options)


def downloads(sb, scheme, port, size):
    """Return two functions that download the file and return the milliseconds: directly, and from the sandbox."""
    url = f"{scheme}://yes.test:{port}/large"
    command = ["curl", "-sSf", "-o", "/dev/null", "-w", "%{size_download} %{time_total}", url]
    directly = [*command, "--noproxy", "*", "--resolve", f"yes.test:{port}:127.0.0.1"]

    def milliseconds(output):
        received, seconds = output.split()
        assert int(received) == size, output
        return float(seconds) * 1000

    return lambda: milliseconds(output_of(directly)), lambda: milliseconds(sb.exec(command, timeout=600).check().stdout)


def compare(sb, port):
    contenders = downloads(sb, "https", port, SIZE)
    turns = [[download() for download in contenders] for _ in range(ROUNDS)]
    direct, ours = (SIZE / 1000 / statistics.median(each) for each in zip(*turns, strict=True))
    print(f"{direct:>7.0f} MB/s directly, {ours:>5.0f} MB/s through the gateway")
    return ours / direct


def peak_mib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    heading()
    with serving(SIZE) as (plain, secure), sandbox(BACKENDS["process"]) as sb:
        sb.exec(["curl", "-sSf", "--range", "0-1000000", f"http://yes.test:{plain}/large"]).check()
        before = peak_mib()
        ratio = compare(sb, secure)
        grown = peak_mib() - before
        sb.set_network(fumehood.Network(ALLOW, secrets=[fumehood.Secret("KEY", os.urandom(20).hex(), "yes.test")]))
        with_a_secret = compare(sb, secure)
    print(f"The last is to a secret's host, so it is decrypted, masked and encrypted again: {with_a_secret:.2f}x\n")
    target("HTTPS through the gateway against directly", ratio, "x", at_least=0.25)
    target(f"the caller's growth over {ROUNDS} GiB", grown, " MiB", at_most=16)


if __name__ == "__main__":
    main()
