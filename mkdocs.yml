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
  - start/afdm.md
  - start/matlab.md
  - start/command.md
  - reference/conventions.md
  - guides/links.md
  - guides/channels.md
  - guides/receivers.md
  - guides/estimation.md
  - guides/index_modulation.md
  - guides/phases.md
  - guides/wideband.md
  - guides/slots.md
  - guides/codes.md
  - guides/throughput.md
  - results/comparison.md
  - guides/antennas.md
  - guides/sensing.md
  - guides/extending.md
  - guides/keras.md
  - guides/training.md
  - guides/sweeps.md
  - guides/rare.md
  - reference/limits.md
  - results/performance.md
  - results/letter.md
  - results/validation.md
  - reference/api.md
  - reference/development.md
