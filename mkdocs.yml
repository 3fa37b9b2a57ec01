site_name: zonoform
site_description: Guaranteed whole-field prediction sets for PDE surrogates

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Quick start: index.md
  - Which of these is my data?: which-data.md
  - The guarantee: guarantee.md
  - Forecasts that run every day: online.md
  - Meshes and resolutions: meshes.md
  - Tight sets: tight-sets.md
  - Quantities and regions: quantities.md
  - Methods: methods.md
  - Wrapping a trained model: wrapping.md
  - Arrays: arrays.md
  - Files: files.md
  - Forecast archives: archives.md
  - Command line: cli.md
  - Plots and the report: plots.md
  - Examples: examples.md
  - Geometry: geometry.md
  - Speed, memory and clusters: performance.md
  - Results: results.md
  - Writing a method: extending.md
  - API reference: api.md
  - Glossary: glossary.md
  - Upgrading: upgrading.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
