site_name: jaxpath
site_dir: build/site
exclude_docs: "*.py"
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            filters: ["!^_", "!^internal$"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Getting started: getting-started.md
  - Guides:
      - classes.md
      - counts.md
      - survival.md
      - quantiles.md
      - groups.md
      - own-loss.md
      - selection.md
      - inference.md
      - batches.md
      - devices.md
      - frames.md
      - plots.md
      - recipes.md
      - scikit-learn.md
      - migrating.md
      - generalized-lasso.md
      - matrices.md
  - Reference:
      - interface.md
      - solvers.md
      - reference.md
      - files.md
      - benchmarks.md
  - How it works:
      - certificates.md
      - architecture.md
      - knots.md
      - tracking.md
      - stagewise.md
      - path-seeking.md
