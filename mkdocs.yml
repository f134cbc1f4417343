site_name: torchnc
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/manual_hook.py]
markdown_extensions: [pymdownx.superfences]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false

nav:
  - index.md
  - Start: [tutorial.md, negative-controls.md, glossary.md]
  - Analyse: [effects.md, outcomes.md, designs.md, checks.md, bias.md, screening.md, results.md]
  - Run a study: [data.md, config.md, report.md, r.md]
  - Program: [interface.md, api.md, saved-format.md, CHANGELOG.md, contributing.md]
  - Scale: [performance.md, solvers.md, servers.md]
  - The paper: [method.md, paper.md, pennsylvania.md]
