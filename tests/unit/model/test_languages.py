"""The built-in languages, and those that a config file defines."""

import pytest

import fumehood
from fumehood import config
from fumehood.model import languages
from fumehood.sandbox.exec import program
from tests.support import CHECKOUT


@pytest.mark.parametrize(
    ("first_line", "image", "argv"),
    [
        ("#!/usr/local/bin/node", "@node", ["main.js"]),
        ("#! /usr/bin/env ruby", "@ruby", ["main.rb"]),
        ("#!/usr/bin/env -S ruby -w", "@ruby", ["./main"]),
        ("#!/usr/bin/python3.13", "@python", ["./main"]),
        ("#!/bin/sh", "@shell", ["./main"]),
        ("#!/usr/bin/perl", None, ["./main"]),
        ("#!", None, ["./main"]),
    ],
)
def test_a_shebang_chooses_the_image_and_the_command(first_line, image, argv):
    planned = program.from_source(f"{first_line}\n", None, [])
    assert (planned.image, planned.argv) == (image, argv)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("languages = ['perl']", r"such as \[languages.perl\]"),
        ("[languages.p]\ncommand = 'p'", "has no extension"),
        ("[languages.p]\ncommand = 'p'\nextention = 'p'", "Did you mean 'extension'"),
        ("[languages.p]\ncommand = '\"p'\nextension = 'p'", "the command of language 'p'"),
        ("[languages.p]\ncommand = []\nextension = 'p'", "the command of language 'p'"),
        ("[languages.p]\ncommand = 'p'\nextension = '/../p'", "the extension of language 'p'"),
        ("[languages.p]\ncommand = 'p'\nextension = 'p'\nfallbacks = 'q'", "a list such as"),
    ],
)
def test_a_bad_language_definition_is_rejected(tmp_path, table, message):
    (tmp_path / "config.toml").write_text(table)
    with pytest.raises(fumehood.InvalidInput, match=message):
        config.load({}, tmp_path / "config.toml")


def test_the_docs_table_matches_the_built_in_languages():
    rows = [
        line.split("|") for line in (CHECKOUT / "docs/guides/languages.md").read_text().splitlines() if "| `@" in line
    ]
    for language, row in zip(languages.BUILT_IN, rows, strict=True):
        name, extensions, image, tried = (cell.replace("`", "").strip().split(", ") for cell in row[1:5])
        assert (name, image) == ([language.name], [language.image])
        assert tried == (languages.compiler(language)[:1] or [each[0] for each in languages.interpreters(language)])
        assert all(languages.LanguageCatalog().by_extension(f"a{extension}") is language for extension in extensions)
