site_name: lpvdpc-jax
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Screening, the twin and the verdict: design.md
  - Whole units: units.md
  - Output limits that hold: limits.md
  - Learning the scheduling: learning.md
  - With a known scheduling: by-hand.md
  - The method: method.md
  - Recording good data: data.md
  - Choosing settings: settings.md
  - Real plants: real-plants.md
  - Tuning and gradients: tuning.md
  - Monte-Carlo studies: monte-carlo.md
  - The command and real time: command.md
  - When a sensor fails: guard.md
  - Exporting C: export.md
  - Reading logs: logs.md
  - Saved files and limits: files.md
  - Statuses and troubleshooting: troubleshooting.md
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
