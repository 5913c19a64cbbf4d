site_name: invjax
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py*"
hooks: [docs/hooks.py]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
markdown_extensions: [tables, pymdownx.superfences, {pymdownx.highlight: {noclasses: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-spectrum.md
      - tutorial-image.md
      - tutorial-pet.md
      - notebooks.md
  - Guides:
      - Where to start:
          - choosing.md
          - coming-from.md
      - Describe a measurement:
          - operators.md
          - tomography.md
          - mri.md
          - emission.md
      - Iterate and stop:
          - iterating.md
          - stopping.md
      - Regularize:
          - regularization.md
          - constraints.md
          - priors.md
          - learned-priors.md
          - extending.md
      - Fit any model:
          - estimator.md
          - uncertainty.md
      - Train and scale up:
          - pipelines.md
          - devices.md
      - Fit tracer kinetics:
          - kinetics.md
          - kinetics-studies.md
          - kinetic-maps.md
      - Work with files:
          - files.md
          - commands.md
          - figures.md
  - Reference and evidence:
      - Reference:
          - reference.md
          - derivatives.md
          - kinetics-conventions.md
          - kinetics-methods.md
          - papers.md
      - Evidence:
          - regularization-accuracy.md
          - kinetics-validation.md
          - study.md
          - benchmarks.md
      - The project:
          - upgrading.md
          - contributing.md
