site_name: multipolax
docs_dir: ../docs
site_dir: ../build/site
theme: readthedocs
nav:
  - Getting started: index.md
  - Solve a cluster: scattering.md
  - Predict a measurement: observables.md
  - Fit and design: optimisation.md
  - Particles that are not spheres: shapes.md
  - Lattices and layers: surroundings.md
  - Spectra and resonances: spectra.md
  - The fast multipole method: fmm.md
  - Scale up: scale.md
  - Operators: operators.md
  - Conventions: conventions.md
  - Accuracy and limits: accuracy.md
  - Validation: validation.md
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
