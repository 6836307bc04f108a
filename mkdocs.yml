# Build with `make docs`, which first turns the notebooks into pages.
site_name: bayes-sae
site_description: Small area estimation fitted twice, with error bars you can check
use_directory_urls: false

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css:
  - notebooks/outputs.css

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Guide:
      - Three kinds of uncertainty: uncertainty.md
      - Choosing a model, an estimator and a prior: choosing.md
      - Calibration: calibration.md
      - Plots and reports: plots-and-reports.md
      - For users of R: r-users.md
  - Notebooks:
      - A first comparison: notebooks/first-comparison.md
      - Disease rates: notebooks/disease-rates.md
      - Unit-level data: notebooks/unit-level.md
      - Which error bar to publish: notebooks/which-error-bar.md
      - Your own prior or model: notebooks/your-own-model.md
  - Methods:
      - Fay-Herriot model: fay-herriot.md
      - Unit-level models: unit-level-models.md
      - Count models: count-models.md
      - Resampling: resampling.md
      - Full Bayes: bayes.md
      - The four papers: papers.md
      - The Jiang-Tang estimator: jiang-tang.md
  - Reference:
      - Input: input.md
      - Formulas: formulas.md
      - Bundled data: datasets.md
      - The command: command.md
      - Outputs: outputs.md
      - API: api.md
  - About:
      - Validation: validation.md
      - Limits: limits.md
      - Speed: speed.md
      - Architecture: architecture.md
