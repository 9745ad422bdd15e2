site_name: seirjax
site_description: Fit epidemic models to case data.
strict: true
# The built site then also works from a folder, with no server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/site_hooks.py]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false

nav:
  - Start here: index.md
  - Is seirjax the right tool?: choosing.md
  - Tutorials:
      - tutorials/what-if.md
      - tutorials/estimate-r.md
      - tutorials/first-wave.md
      - tutorials/own-model.md
      - tutorials/weekly.md
      - tutorials/plan.md
  - How to fit:
      - data.md
      - reproduction.md
      - fitting.md
      - uncertainty.md
      - series.md
      - time-varying.md
      - joint-fits.md
      - small-outbreaks.md
      - petab.md
      - reports.md
      - jax.md
  - How to forecast:
      - forecasting.md
      - hubs.md
  - How to run scenarios:
      - what-if.md
      - planning.md
      - simulating.md
      - policies.md
      - batches.md
      - sensitivity.md
      - recipes.md
      - gpus-and-clusters.md
  - Models:
      - models/seir.md
      - models/seiqrdp.md
      - models/clinical.md
      - waves: models/waves.md
      - variants: models/variants.md
      - own-models.md
      - covariates.md
      - richer-models.md
  - Methods and evidence:
      - methods.md
      - validation.md
      - performance.md
  - Reference:
      - glossary.md
      - reference.md
      - data-formats.md
      - scenario-files.md
      - api.md
      - contributing.md
