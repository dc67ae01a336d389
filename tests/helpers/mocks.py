"""Mock web, DNS and proxy servers. Each records the requests that it receives."""

import functools
import gzip
import http.server
import json
import select
import socket
import socketserver
import ssl
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from urllib.parse import unquote, urlsplit

import dns.message
import dns.rcode
import dns.rrset


class Authority:
    """A certificate authority made by openssl, so that it shares no code with the gateway's."""

    def __init__(self, directory):
        self._directory = directory
        self.certificate = self._issue("authority", "keyUsage=critical,keyCertSign")

    def _issue(self, name, *extensions, signer=()):
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        command += ["-subj", f"/O={self._directory.name}/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        command += [*signer, *(word for each in extensions for word in ("-addext", each))]
        subprocess.run(command, cwd=self._directory, check=True, capture_output=True)
        return self._directory / f"{name}.pem"

    def context(self, *names):
        listed = "subjectAltName=" + ",".join(f"DNS:{name}" for name in names)
        signer = ("-CA", "authority.pem", "-CAkey", "authority.key")
        certificate = self._issue(names[0], listed, "basicConstraints=CA:FALSE", signer=signer)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate, certificate.with_suffix(".key"))
        return context


class _Tcp(socketserver.ThreadingTCPServer):
    daemon_threads, request_queue_size, context = True, 256, None

    def finish_request(self, request, address):
        self.accepted.append(address)
        with (
            suppress(OSError),
            self.context.wrap_socket(request, server_side=True) if self.context else request as peer,
        ):
            super().finish_request(peer, address)


@contextmanager
def _serving(server, **attributes):
    vars(server).update(attributes, seen=[], accepted=[], port=server.server_address[1])
    thread = threading.Thread(target=server.serve_forever, args=[0.01])
    thread.start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


class _Web(http.server.SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        self.server.seen.append((self.path, dict(self.headers)))
        _, first, *rest = urlsplit(self.path).path.split("/")
        if page := getattr(self, f"page_{first}", None):
            return page(*rest)
        return super().do_GET()

    do_POST = do_GET

    def _answer(self, body, **headers):
        self.send_response(200)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)

    def page_hello(self):
        self._answer(b"hello\n")

    def page_redirect(self, location):
        self.send_response(302)
        self.send_header("Location", unquote(location) if "%" in location else f"/{location}")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def page_bytes(self, count):
        self._answer(bytes(int(count)))

    def page_count(self):
        self._answer(b"%d" % len(self.rfile.read(int(self.headers["Content-Length"]))))

    def page_echo(self):
        """Echo the headers, compressed if the client allows it, as a real server would."""
        body, headers = json.dumps(dict(self.headers)).encode(), {"X_Echo": self.headers.get("Authorization", "")}
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers["Content_Encoding"] = gzip.compress(body), "gzip"
        self._answer(body, **headers)

    def page_dribble(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
        for byte in self.headers["Authorization"].encode():
            self.wfile.write(b"1\r\n%c\r\n" % byte)
            time.sleep(0.002)
        self.wfile.write(b"0\r\n\r\n")

    def page_events(self):
        """Send one event, and then nothing until the client leaves."""
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n")
        self.close_connection = not self.rfile.read(1)

    def page_malformed(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\n%s\r\n\r\n" % self.headers["Authorization"].encode())

    def page_miscounted(self, claimed, sent):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % int(claimed) + bytes(int(sent)))
        self.close_connection = True

    def page_cut(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nshort")
        self.close_connection = True


def web(address="127.0.0.1", *, port=0, context=None, directory="/nonexistent"):
    kind = type("Web", (_Tcp,), {"address_family": socket.AF_INET6 if ":" in address else socket.AF_INET})
    return _serving(kind((address, port), functools.partial(_Web, directory=directory)), context=context)


class _Counter(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(self.server.greeting)
        self.wfile.write(b"%d" % sum(map(len, iter(lambda: self.rfile.read1(1 << 20), b""))))


def counter(address="127.0.0.1", greeting=b"", port=0):
    """Start a server that reads to the end, and answers with the number of bytes."""
    return _serving(_Tcp((address, port), _Counter), greeting=greeting)


class _Datagrams(socketserver.BaseRequestHandler):
    def handle(self):
        data, port = self.request
        port.sendto(self.server.answer(self.server, data), self.client_address)


def udp_echo(address):
    def answer(server, data):
        server.seen.append(data)
        return data

    return _serving(socketserver.UDPServer((address, 0), _Datagrams), answer=answer)


def resolver(table, address="127.0.0.1"):
    """Start a DNS server. `table` maps names to lists of addresses."""

    def answer(server, data):
        query = dns.message.from_wire(data)
        question, reply = query.question[0], dns.message.make_response(query)
        server.seen.append(name := question.name.to_text(omit_final_dot=True))
        kind = question.rdtype.name
        if found := [each for each in table.get(name, ()) if (":" in each) == (kind == "AAAA")]:
            reply.answer.append(dns.rrset.from_text_list(question.name, 1, "IN", kind, found))
        reply.set_rcode(dns.rcode.NOERROR if name in table else dns.rcode.NXDOMAIN)
        return reply.to_wire()

    return _serving(socketserver.UDPServer((address, 0), _Datagrams), answer=answer)


class _Proxy(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        head = b"".join(iter(self.rfile.readline, b"\r\n"))
        self.server.seen.append(head.decode())
        method, target, _ = head.split(b" ", 2)
        url = urlsplit(b"//" * (method == b"CONNECT") + target)
        with socket.create_connection(("127.0.0.1", url.port)) as server:
            if method == b"CONNECT":
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                server.sendall(head + b"\r\n")
            ends = {server: self.request, self.request: server}
            while data := (source := select.select(list(ends), [], [])[0][0]).recv(1 << 16):
                ends[source].sendall(data)


def upstream_proxy():
    """Start an HTTP proxy that resolves every name to loopback."""
    return _serving(_Tcp(("127.0.0.1", 0), _Proxy))
