"""Parse the `WWW-Authenticate` and `Retry-After` headers of RFC 9110."""

import datetime
import email.utils
import re
from collections.abc import Iterable
from contextlib import suppress
from email.message import Message

# A word by itself starts a challenge, and one with a value is a parameter of the latest.
_ITEM = re.compile(r'([\w-]+)(\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')


def challenges(values: Iterable[str]) -> dict[str, dict[str, str]]:
    """Return the parameters of the first challenge of each scheme. One header may have several challenges."""
    found: dict[str, dict[str, str]] = {}
    for value in values:
        parameters: dict[str, str] = {}
        for name, assignment, quoted, bare in _ITEM.findall(value):
            if assignment:
                parameters[name.lower()] = re.sub(r"\\(.)", r"\1", quoted) or bare
            else:
                found.setdefault(name.lower(), parameters := {})
    return found


def retry_after(headers: Message) -> float:
    """Return the seconds to wait, or 0. A date is compared with the server's own clock, if the response has that."""
    if re.fullmatch("[0-9]{1,12}", value := headers.get("Retry-After", "").strip()):
        return int(value)
    if not (until := _date(value)):
        return 0
    return max(0, (until - (_date(headers.get("Date", "")) or datetime.datetime.now(datetime.UTC))).total_seconds())


def _date(value: str) -> datetime.datetime | None:
    with suppress(ValueError, OverflowError):
        parsed = email.utils.parsedate_to_datetime(value)
        return parsed.replace(tzinfo=parsed.tzinfo or datetime.UTC)
    return None
