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
  - From what you have:
      - A survey: guides/survey.md
      - A map: guides/map.md
      - Several years: guides/several-years.md
      - R: r-users.md
  - What to publish:
      - Publishing: publishing.md
      - Three kinds of uncertainty: uncertainty.md
      - Choosing a model: choosing.md
      - Calibration: calibration.md
      - Intervals: intervals.md
      - Totals, ranks and benchmarking: combinations.md
  - Notebooks:
      - From a survey: notebooks/from-a-survey.md
      - A first comparison: notebooks/first-comparison.md
      - Disease rates: notebooks/disease-rates.md
      - Unit-level data: notebooks/unit-level.md
      - A poverty map: notebooks/poverty-map.md
      - Neighbours: notebooks/neighbours.md
      - Which error bar to publish: notebooks/which-error-bar.md
      - Your own prior or model: notebooks/your-own-model.md
  - Methods:
      - Surveys: surveys.md
      - Fay-Herriot model: fay-herriot.md
      - Unit-level models: unit-level-models.md
      - Census models: census-models.md
      - Count models: count-models.md
      - Space and time: space-and-time.md
      - Resampling: resampling.md
      - Full Bayes: bayes.md
      - The four papers: papers.md
  - Reference:
      - Input: input.md
      - Formulas: formulas.md
      - Bundled data: datasets.md
      - The command: command.md
      - Outputs: outputs.md
      - Plots and reports: plots-and-reports.md
      - API: api.md
  - About:
      - Validation: validation.md
      - Limits: limits.md
      - Speed: speed.md
      - Architecture: architecture.md
