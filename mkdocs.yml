site_name: mi_dl
site_description: Detect and localize myocardial infarction in ECG and VCG recordings.
copyright: For research use only. mi_dl is not a medical device.
site_dir: build/site
# So that the links also work when the pages are opened as files.
use_directory_urls: false

theme:
  name: material
  # The site fetches nothing from the network.
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css:
  - site.css

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs_tools/notebook_page.py

plugins:
  - search:
      # Also at dots, so that `max_epochs` finds `trainer.max_epochs`.
      separator: '[\s\-.,:=()`"/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - own-labels.md
      - own-parts.md
      - pytorch.md
      - training.md
      - adapting.md
      - evaluation.md
      - experiments.md
      - predicting.md
      - reports.md
      - deployment.md
      - troubleshooting.md
  - Background:
      - data.md
      - formats.md
      - signal-quality.md
      - st-rule.md
      - methods.md
      - classical-methods.md
      - clusters.md
      - runtimes.md
  - Measurements:
      - results.md
      - model-card.md
      - performance.md
      - measurements.md
  - Reference:
      - commands.md
      - settings.md
      - python-api.md
      - glossary.md
      - references.md
      - upgrading.md
      - architecture.md
