# `mkdocs build` writes the manual and the API reference to site/. Neither building nor reading needs a network.
site_name: rrisk
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
  example_*/

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks.py:FencedDoctests]
            allow_inspection: false
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            docstring_options: {warn_missing_types: false}

nav:
  - Overview: index.md
  - Tutorials:
      - tutorial-analyst.md
      - tutorial-researcher.md
  - Questions:
      - brackets.md
      - aggregation.md
      - capital.md
      - marginals-only.md
      - shift.md
      - martingale.md
      - quotes.md
      - sharing.md
      - cva.md
  - Running:
      - files.md
      - tables.md
      - experiments.md
      - devices.md
      - report.md
      - verify.md
      - configuration.md
      - python.md
      - own-functions.md
  - Background:
      - papers.md
      - benchmarks.md
      - bibliography.md
      - architecture.md
      - contributing.md
