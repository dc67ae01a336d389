"""Finds what a Java source file must be called, and which of its classes to run."""

import re

# Bounds the host's work on a hostile source. javac takes no method of more than 64 KiB.
_MAX_SCANNED = 1 << 20
_MAX_NAME_BYTES = 200
_MAX_DEPTH = 32
_NAME = r"(?:[^\W\d]|\$)[\w$]*+"
# Each also matches if it is never closed, so no text is scanned twice.
_NOT_CODE = re.compile(
    r'//[^\n]*+|/\*.*?(?:\*/|\Z)|"""(?:\\.|.)*?(?:"""|\Z)|"(?:\\.|[^"\\\n])*+"?' r"|'(?:\\.|[^'\\\n])*+'?", re.DOTALL
)
_TOKEN = re.compile(
    rf"[{{}}();]|(?<![\w$.])(?:public(?![\w$])|package\s++(?P<package>{_NAME}(?:\s*+\.\s*+{_NAME})*+)"
    rf"|(?:class|interface|enum|record(?=\s++{_NAME}\s*+[(<]))\s++(?P<type>{_NAME})"
    r"|(?P<main>void\s++main(?=\s*+\(\s*+(?:final\s++)?(?:java\.lang\.)?String\b)))"
)


def names(source: bytes, default: str) -> tuple[str, str]:
    """Return the file's stem and the main class's full name. A malformed source is left for javac to refuse."""
    code = _NOT_CODE.sub(" ", source[:_MAX_SCANNED].decode(errors="replace"))
    package, public, is_public, opening, parentheses = "", None, False, None, 0
    blocks: list[str | None] = []  # The class that each open brace belongs to, if it is a class's.
    top_level: list[str] = []
    mains: list[str] = []
    for token in _TOKEN.finditer(code):
        if token[0] in "()":
            parentheses += 1 if token[0] == "(" else -1
        elif parentheses > 0:  # Braces in here belong to an annotation or an expression.
            continue
        elif token["package"] and not top_level:
            package = "".join(token["package"].split())[:1000] + "."
        elif token["type"] and len(token["type"].encode()) <= _MAX_NAME_BYTES:
            opening = token["type"]
            if not blocks:
                top_level.append(opening)
                public = public or (opening if is_public else None)
        elif token["main"] and 0 < len(blocks) <= _MAX_DEPTH and all(blocks):
            mains.append("$".join(filter(None, blocks)))
        elif token[0] == "public":
            is_public = True
        elif token[0] in "{};":
            if token[0] == "{":
                blocks.append(opening)
            elif token[0] == "}":
                del blocks[-1:]
            is_public, opening = False, None
    candidates = mains or top_level or [default]
    main = next((each for each in (public, default, "Main") if each in candidates), candidates[0])
    return public or main.partition("$")[0] or default, package + main
