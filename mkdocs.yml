site_name: hist-trigger
site_description: Trigger turn-on curves from the triggered events alone
strict: true
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from elsewhere; Pygments colours the code

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

extra_css: [tables.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - recipes.md
  - rare-events.md
  - collider.md
  - Which call do I make?: curves.md
  - Glossary: glossary.md
  - Using it:
      - warnings.md
      - uncertainties.md
      - results.md
      - combining.md
      - gallery.md
      - files.md
      - command.md
      - api.md
  - Behind it:
      - method.md
      - validation.md
      - performance.md
      - format.md
      - contributing.md
