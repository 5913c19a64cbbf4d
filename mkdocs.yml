site_name: invjax
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: hooks.py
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
  - Start:
      - choosing.md
      - coming-from.md
      - notebooks.md
  - Linear problems:
      - operators.md
      - tomography.md
      - mri.md
      - emission.md
      - iterating.md
      - stopping.md
      - regularization.md
      - constraints.md
      - priors.md
      - learned-priors.md
      - extending.md
      - regularization-accuracy.md
  - Estimators:
      - estimator.md
      - uncertainty.md
      - pipelines.md
      - devices.md
  - Kinetics:
      - kinetics.md
      - kinetics-studies.md
      - kinetics-conventions.md
      - kinetics-methods.md
      - kinetics-validation.md
      - study.md
  - Files and figures:
      - files.md
      - commands.md
      - figures.md
  - Reference:
      - reference.md
      - derivatives.md
      - papers.md
      - upgrading.md
      - benchmarks.md
      - contributing.md
