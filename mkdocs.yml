site_name: torchrrkf
site_description: Fast, batched, differentiable Kalman and ensemble filters for data assimilation

theme:
  name: material
  font: false  # The site fetches nothing from elsewhere.
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      primary: blue grey
      scheme: slate
extra_css: [style.css]

hooks: [scripts/site_hooks.py]
watch: [README.md, torchrrkf]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-.,:()\[\]=/]+'  # so that "rk.filters.LETKF" is found by its last part
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            extensions: [scripts/site_hooks.py:ShapesAsCode]
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-filter.md
      - tutorials/training.md
      - tutorials/real-files.md
      - examples/README.md
  - Guides:
      - Starting:
          - installation.md
          - coming-from.md
      - Filters:
          - filters.md
          - running.md
          - tuning.md
          - training.md
          - extending.md
      - Your problem:
          - your-model.md
          - grids.md
          - cycling.md
      - Real data:
          - data.md
          - model-config.md
          - update.md
          - files.md
          - quality-control.md
      - Experiments:
          - twin.md
          - configs.md
          - large.md
          - resuming.md
  - Background:
      - methods.md
      - history-method.md
      - models.md
      - mhd.md
      - papers.md
      - scores.md
      - trained.md
      - performance.md
  - Reference:
      - Overview: reference/README.md
      - reference/commands.md
      - reference/torchrrkf.md
      - reference/filters.md
      - reference/steps.md
      - reference/models.md
      - reference/reduction.md
      - reference/io.md
      - reference/assimilation.md
      - reference/training.md
      - reference/experiments.md
      - reference/testing.md
      - reference/warnings.md
  - Glossary: glossary.md
  - Contributing: architecture.md
