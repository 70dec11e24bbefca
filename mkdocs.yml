site_name: lpvdpc-jax
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - The route:
      - Recording and running the plant: plant.md
      - Reading logs: logs.md
      - Screening, the twin and the verdict: design.md
      - Whole units: units.md
      - Output limits that hold: limits.md
      - When a sensor fails: guard.md
      - The command, and a loop of your own: command.md
      - Exporting C or an FMU: export.md
  - The method and studies:
      - The method: method.md
      - Learning the scheduling: learning.md
      - With a known scheduling: by-hand.md
      - Settings and options: settings.md
      - Tuning and gradients: tuning.md
      - Monte-Carlo studies: monte-carlo.md
  - Reference:
      - Statuses and troubleshooting: troubleshooting.md
      - Saved files and limits: files.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - API: api.md
      - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            show_submodules: false
            heading_level: 2
            members_order: source
markdown_extensions:
  - tables
  - pymdownx.superfences
