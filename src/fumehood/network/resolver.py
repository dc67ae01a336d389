"""The DNS server that a sandbox queries. It never forwards a query as it is, and never resolves a refused name."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import IPv4Address

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rdatatype
import dns.rrset

from fumehood.network.gateway import Gateway
from fumehood.network.log import Failed, Refused

MAX_QUERY = 1232

_TTL = 5


async def answer(query: bytes, gateway: Gateway, locate: Callable[[str], Awaitable[list[IPv4Address]]]) -> bytes:
    """Return the response to `query`, or `b""` if it is malformed. `locate` gives an allowed name's IPv4 addresses."""
    try:
        message = dns.message.from_wire(query[:MAX_QUERY], question_only=True)
        (question,) = message.question
        reply = dns.message.make_response(message, recursion_available=True)
    except (dns.exception.DNSException, ValueError):
        return b""
    if gateway.members and (members := gateway.members.look_up(question.name.to_text())):
        if question.rdtype == dns.rdatatype.A:
            reply.answer.append(dns.rrset.from_text_list(question.name, _TTL, "IN", "A", list(map(str, members))))
        return reply.to_wire()
    name = None
    with suppress(Refused):
        name = gateway.host_of(question.name.to_text(), None)
    if not isinstance(name, str) or message.opcode() != dns.opcode.QUERY:
        reply.set_rcode(dns.rcode.NXDOMAIN)
        return reply.to_wire()
    verdict = gateway.askable.for_name(name, None)
    if question.rdtype == dns.rdatatype.AAAA:  # The A query that accompanies this one is logged.
        reply.set_rcode(dns.rcode.NOERROR if verdict.allowed else dns.rcode.NXDOMAIN)
        return reply.to_wire()
    try:
        with gateway.logged("dns", name, None) as entry:
            if not verdict.allowed:
                raise Refused(verdict)
            entry.decide(verdict)
            if question.rdtype == dns.rdatatype.A and (found := await locate(name)):
                reply.answer.append(dns.rrset.from_text_list(question.name, _TTL, "IN", "A", list(map(str, found))))
    except (Refused, Failed):
        reply.set_rcode(dns.rcode.NXDOMAIN)  # This is the only failure that no client retries.
    return reply.to_wire()
