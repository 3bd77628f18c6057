site_name: stacfuse
use_directory_urls: false
hooks: [docs/home_page.py]
exclude_docs: "*.py"
theme:
  name: material
  font: false
  palette: {primary: green}
  features: [content.code.copy, navigation.sections]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            preload_modules: [catalogs, fusion_core]
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_"]
nav:
  - Start:
      - index.md
      - tutorial.ipynb
      - recipes.md
  - Fuse:
      - variables.md
      - sample.md
      - providers.md
      - sensors.md
      - radar.md
      - large-areas.md
      - operating.md
      - output.md
  - Use a result:
      - browsing.md
      - profiles.md
      - seasons.md
      - changes.md
      - composites.md
      - harmonics.md
  - Judge it:
      - validation.md
      - multiscale.md
      - blackouts.md
      - methods.md
      - performance.md
  - Look up:
      - reference.md
      - python.md
      - architecture.md
