site_name: multipolax
docs_dir: ../docs
site_dir: ../build/site
theme: readthedocs
nav:
  - Getting started: index.md
  - Conventions: conventions.md
  - Operators: operators.md
  - Scattering: scattering.md
  - Optimisation: optimisation.md
  - Scale: scale.md
  - Accuracy and limits: accuracy.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md
  - The papers: papers.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../src]
          options:
            heading_level: 3
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
