site_name: dbnkit
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
use_directory_urls: false
nav:
  - Start: index.md
  - Models:
      - declaring.md
      - structures.md
      - state-space.md
      - queries.md
      - fitting.md
      - uncertainty.md
      - choosing.md
      - gallery.md
      - maths.md
      - plots.md
      - interop.md
  - Anomalies:
      - recordings.md
      - command-line.md
      - anomalies.md
      - surprise.md
      - accuracy.md
      - report.md
      - studies.md
      - simulator.md
  - Under the hood:
      - architecture.md
      - glossary.md
      - performance.md
      - scale.md
      - compatibility.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
