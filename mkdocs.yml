site_name: lpvdpc-jax
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - How a log becomes a controller: how-it-works.md
  - Design from a log:
      - Reading logs: logs.md
      - Screening, the twin and the verdict: design.md
      - Designing for a job: job.md
      - Planning for a price: price.md
      - Whole units: units.md
      - Output limits that hold: limits.md
      - Learning the scheduling: learning.md
      - With a known scheduling: by-hand.md
      - Settings and options: settings.md
  - Tune: tuning.md
  - Study: monte-carlo.md
  - Run the plant:
      - Recording and running: plant.md
      - When a sensor fails: guard.md
      - The command, and a loop of your own: command.md
      - Exporting C or an FMU: export.md
  - Reference:
      - API: api.md
      - Statuses and troubleshooting: troubleshooting.md
      - The paper's method: method.md
      - Saved files and limits: files.md
      - Accuracy: accuracy.md
      - Performance: performance.md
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
            show_submodules: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            members_order: source
markdown_extensions:
  - tables
  - pymdownx.superfences
