# `mkdocs build` writes build/site/index.html, and fails on any warning. It needs the extra `docs`.
site_name: torch-ttmetad
site_dir: build/site
use_directory_urls: false  # so that it opens without a server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Paths are from the top of the repository: see docs/site/layout.py.
nav:
  - Overview: README.md
  - Learning:
      - docs/tutorial.md
      - docs/conformers.md
      - docs/theory.md
      - docs/examples.md
      - docs/plumed.md
  - Choosing CVs:
      - docs/first-look.md
      - docs/cvs.md
      - docs/neighbour-cvs.md
      - docs/custom-cvs.md
  - Running:
      - docs/settings.md
      - docs/config.md
      - docs/lammps.md
      - docs/lammps-scripts.md
      - docs/engines.md
      - docs/production.md
      - docs/heating.md
  - Results:
      - docs/analysis.md
      - docs/export.md
      - docs/run-folder.md
  - Python:
      - docs/python.md
      - docs/api.md
  - Measurements:
      - docs/accuracy.md
      - docs/speed.md
  - The project:
      - docs/architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md

theme:
  name: readthedocs
  highlightjs: false
extra_css: [css/pygments.css, docs/site/style.css]
hooks: [docs/site/layout.py, docs/site/maths.py, docs/site/reference.py]
watch: [README.md, torch_ttmetad, lammps_interface]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: "#"}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/site/default_values.py]
            group_by_category: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_labels: false
            separate_signature: true
            line_length: 90
