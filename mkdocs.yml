site_name: fumehood
site_description: Run untrusted code in a disposable microVM
use_directory_urls: false # Links then also work when the site is opened from disk.
exclude_docs: "*.py"

theme:
  name: material
  font: false # Web fonts would need the network.
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/hide_private_parameters.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 72
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Introduction: index.md
      - tutorial.md
  - Guides:
      - From start to end:
          - guides/coding-agent.md
          - guides/grading.md
          - guides/team-server.md
      - Tasks:
          - guides/running-code.md
          - guides/sandboxes.md
          - guides/files.md
          - guides/images.md
          - guides/network.md
          - guides/interpreters.md
          - guides/snapshots.md
          - guides/pools.md
          - guides/languages.md
          - guides/wasm.md
          - guides/capabilities.md
          - guides/labs.md
          - guides/remote.md
          - guides/console.md
          - guides/testing.md
      - Integrations:
          - guides/docker.md
          - guides/e2b.md
          - guides/mcp.md
          - guides/inspect.md
          - guides/frameworks.md
          - guides/sandbox-fusion.md
          - guides/plugins.md
  - Concepts:
      - concepts/overview.md
      - concepts/backends.md
      - concepts/guest.md
      - concepts/threat-model.md
  - Reference:
      - Python API:
          - Functions: reference/python/index.md
          - reference/python/sandboxes.md
          - reference/python/services.md
          - reference/python/values.md
          - reference/python/errors.md
          - reference/python/modules.md
      - reference/options.md
      - reference/configuration.md
      - reference/cli.md
      - reference/http-api.md
      - Formats:
          - reference/audit.md
          - reference/attestation.md
          - reference/wire.md
  - Operations:
      - operations/hosts.md
      - operations/server.md
      - operations/production.md
      - operations/routed.md
      - operations/cluster.md
      - operations/troubleshooting.md
  - Performance: performance.md
  - Architecture: architecture.md
