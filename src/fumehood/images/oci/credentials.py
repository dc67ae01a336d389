"""The user's name and password for a registry, as `docker login` left them. No error repeats either."""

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

# What Docker calls its default registry in that file.
_DEFAULT_KEY = f"https://index.{DEFAULT_REGISTRY}/v1/"


class Credentials(NamedTuple):
    """With `is_refresh_token`, the secret is to be exchanged for a token."""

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
        settings = json.loads(path().read_bytes().strip() or "{}")  # It reads a byte-order mark and UTF-16 itself.
        helper = _entry(settings.get("credHelpers"), registry) or settings.get("credsStore")
        told = _ask(helper, _DEFAULT_KEY if registry == DEFAULT_REGISTRY else registry) if helper else None
        return told or _stored(_entry(settings.get("auths"), registry) or {})
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InvalidInput(f"cannot read {path()}: {error.strerror}", "Check its permissions.") from None
    except (ValueError, TypeError, AttributeError) as error:
        where = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InvalidInput(f"{path()} is unsound{where}", "Mend it, or run `docker login` again.") from None


def _entry(table: Any, registry: str) -> Any:
    for key, value in (table or {}).items():
        host = re.sub(r"^https?://|/.*", "", key.lower())
        if registry in (host, re.sub(rf"^(index|registry-1)\.(?={DEFAULT_REGISTRY}$)", "", host)):
            return value
    return None


def _stored(entry: Any) -> Credentials | None:
    if token := entry.get("identitytoken"):
        return Credentials("", token, is_refresh_token=True)
    if entry.get("auth"):
        user, _, secret = base64.b64decode(entry["auth"]).decode().partition(":")
        return Credentials(user, secret)
    return Credentials(entry["username"], entry.get("password", "")) if entry.get("username") else None


def _ask(helper: str, server: str) -> Credentials | None:
    """A helper that is missing or has nothing is no reason to refuse a public image."""
    if not re.fullmatch(r"[\w.-]+", helper) or not (program := programs.find(f"docker-credential-{helper}")):
        return None
    try:
        told = json.loads(
            subprocess.run([program, "get"], input=server.encode(), capture_output=True, timeout=60).stdout
        )
        return Credentials(told["Username"], told["Secret"], is_refresh_token=told["Username"] == "<token>")
    except (ValueError, KeyError, TypeError, OSError, subprocess.TimeoutExpired):
        return None
