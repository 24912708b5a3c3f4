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
  - afdm.md
  - matlab.md
  - command.md
  - conventions.md
  - links.md
  - channels.md
  - receivers.md
  - estimation.md
  - index_modulation.md
  - phases.md
  - wideband.md
  - slots.md
  - codes.md
  - throughput.md
  - comparison.md
  - antennas.md
  - sensing.md
  - extending.md
  - keras.md
  - training.md
  - sweeps.md
  - rare.md
  - limits.md
  - performance.md
  - letter.md
  - validation.md
  - api.md
  - development.md
