"""Read the registry credentials that `docker login` saved. No error message includes them."""

import base64
import json
import os
import re
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from fumehood._util import programs
from fumehood.images.names import DEFAULT_REGISTRY
from fumehood.model.errors import InvalidInput

# The key that Docker uses for its default registry in config.json.
_DEFAULT_KEY = f"https://index.{DEFAULT_REGISTRY}/v1/"


class Credentials(NamedTuple):
    """A user name and password or, with `is_refresh_token`, a secret to exchange for a token."""

    user: str
    secret: str
    is_refresh_token: bool = False

    def __repr__(self) -> str:
        return "Credentials(...)"

    @property
    def basic(self) -> str:
        return "Basic " + base64.b64encode(f"{self.user}:{self.secret}".encode()).decode()


def path() -> Path:
    return Path(os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker")) / "config.json"


def find(registry: str) -> Credentials | None:
    try:
        config = json.loads(path().read_bytes().strip() or "{}")  # json handles a byte-order mark and UTF-16.
        helper = _entry(config.get("credHelpers"), registry) or config.get("credsStore")
        reply = _ask_helper(helper, _DEFAULT_KEY if registry == DEFAULT_REGISTRY else registry) if helper else None
        return reply or from_entry(_entry(config.get("auths"), registry) or {})
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InvalidInput(f"cannot read {path()}: {error.strerror}", "Check its permissions.") from None
    except (ValueError, TypeError, AttributeError) as error:
        where = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InvalidInput(f"{path()} is invalid{where}", "Fix it, or run `docker login` again.") from None


def _entry(table: Any, registry: str) -> Any:
    for key, value in (table or {}).items():
        if registry in (_host_of(key), registry_of(key)):
            return value
    return None


def _host_of(key: str) -> str:
    return re.sub(r"^https?://|/.*", "", key.lower())


def registry_of(key: str) -> str:
    """Return the name of the registry that Docker's configuration has under this key."""
    return re.sub(rf"^(index|registry-1)\.(?={DEFAULT_REGISTRY}$)", "", _host_of(key))


def from_entry(entry: Any) -> Credentials | None:
    if token := entry.get("identitytoken"):
        return Credentials("", token, is_refresh_token=True)
    if entry.get("auth"):
        user, _, secret = base64.b64decode(entry["auth"]).decode().partition(":")
        return Credentials(user, secret)
    return Credentials(entry["username"], entry.get("password", "")) if entry.get("username") else None


def _ask_helper(helper: str, server: str) -> Credentials | None:
    """Query a credential helper. If it is missing or fails, return None, since the image may be public."""
    if not re.fullmatch(r"[\w.-]+", helper) or not (program := programs.find(f"docker-credential-{helper}")):
        return None
    try:
        process = subprocess.run([program, "get"], input=server.encode(), capture_output=True, timeout=60)
        reply = json.loads(process.stdout)
        return Credentials(reply["Username"], reply["Secret"], is_refresh_token=reply["Username"] == "<token>")
    except (ValueError, KeyError, TypeError, OSError, subprocess.TimeoutExpired):
        return None
