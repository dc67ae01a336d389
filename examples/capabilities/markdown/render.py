from itertools import pairwise

from markdown_it import MarkdownIt

# This runs before the snapshot is taken, so later calls find it done.
PARSER = MarkdownIt("commonmark", {"html": False})


def render(request):
    tokens = PARSER.parse(request["text"])
    headings = [text.content for token, text in pairwise(tokens) if token.type == "heading_open"]
    print(f"{len(tokens)} tokens")  # It goes to the log.
    return {"html": PARSER.render(request["text"]), "headings": headings}
