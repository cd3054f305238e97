# The manual as a site. `scripts/docs` serves it, and `scripts/test` builds it. It needs no network to view.
site_name: fogda-torch
site_description: Min-max training in PyTorch with fOGDA-VI
strict: true
use_directory_urls: false

nav:
  - Home: index.md
  - Tutorials:
      - install.md
      - first-run.md
      - own-loop.md
      - own-gan.md
      - adversarial.md
      - examples.md
  - How-to guides:
      - which-optimizer.md
      - porting.md
      - training.md
      - collapse.md
      - data.md
      - gpu.md
      - sweeps.md
      - clusters.md
      - paper.md
      - constrained.md
      - solver.md
      - equilibria.md
      - games.md
  - Reference:
      - The API:
          - api/index.md
          - api/optim.md
          - api/constraints.md
          - api/vi.md
          - api/games.md
          - api/gan.md
          - api/losses.md
          - api/metrics.md
          - api/runs.md
      - reference.md
      - optimizer-details.md
      - lightning-details.md
      - solver-details.md
      - scores.md
      - formats.md
  - Background:
      - method.md
      - paper-game.md
      - study.md
      - ring.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the theme would fetch its fonts
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight

extra_css:
  - site.css

hooks:
  - scripts/site/formulas.py
  - scripts/site/sources.py

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub, Greek letters included.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: table
            filters: ["!^_"]
            inherited_members: true
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
