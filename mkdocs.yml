site_name: zonoform
site_description: Guaranteed whole-field prediction sets for PDE surrogates

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Quick start: index.md
  - The guarantee: guarantee.md
  - Tight sets: tight-sets.md
  - Methods: methods.md
  - Arrays: arrays.md
  - Files: files.md
  - Command line: cli.md
  - Plots and the report: plots.md
  - Examples: examples.md
  - Geometry: geometry.md
  - Speed, memory and clusters: performance.md
  - Results: results.md
  - Writing a method: extending.md
  - API reference: api.md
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
