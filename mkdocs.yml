site_name: prada_fast
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 3
extra_css: [site/style.css]
exclude_docs: "*.py"
hooks: [docs/site/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Start:
      - guide.md
      - stations.md
      - switching.md
  - How to:
      - columns.md
      - losses.md
      - shared-noise.md
      - odd-values.md
      - large-data.md
      - terms.md
      - pictures.md
      - report.md
      - uncertainty.md
      - estimates.md
      - validation.md
      - editing.md
      - tables.md
      - exports.md
      - torch.md
  - Method:
      - method.md
      - search.md
      - condensing.md
      - sums.md
      - paper-schedule.md
      - paper.md
      - Kernels: kernels.md
      - gpu.md
      - architecture.md
  - Reference:
      - reference.md
      - api.md
      - Flags: flags.md
      - files.md
      - model-format.md
      - benchmarks.md
      - changelog.md
plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
