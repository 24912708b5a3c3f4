site_name: sionna_afdm
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
validation:
  anchors: warn
nav:
  - index.md
  - Getting started:
      - start/first_curve.md
      - start/afdm.md
      - start/command.md
      - start/matlab.md
      - start/tutorials.md
  - Guides:
      - guides/links.md
      - guides/channels.md
      - guides/time.md
      - guides/receivers.md
      - guides/estimation.md
      - guides/codes.md
      - guides/throughput.md
      - guides/slots.md
      - guides/wideband.md
      - guides/antennas.md
      - guides/front_ends.md
      - guides/index_modulation.md
      - guides/phases.md
      - guides/sensing.md
      - guides/extending.md
      - guides/training.md
      - guides/keras.md
      - guides/sweeps.md
      - guides/clusters.md
      - guides/rare.md
  - Results:
      - results/comparison.md
      - results/receivers.md
      - results/channels.md
      - results/estimation.md
      - results/codes.md
      - results/variants.md
      - results/sensing.md
      - results/rare.md
      - results/letter.md
      - results/validation.md
      - results/performance.md
  - Reference:
      - reference/conventions.md
      - reference/api.md
      - reference/flags.md
      - reference/limits.md
      - reference/kernels.md
      - reference/checkpoints.md
      - reference/algorithms.md
      - reference/development.md
