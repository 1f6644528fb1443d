site_name: jaxfista
site_description: Restarted FISTA for JAX
theme:
  name: material
  features: [content.code.copy]
nav:
  - Getting started: index.md
  - Recipes: recipes.md
  - Choosing a model: models.md
  - Catalogue: catalogue.md
  - Which method runs: routes.md
  - When it does not converge: troubleshooting.md
  - Statuses and limits: statuses.md
  - Derivatives: derivatives.md
  - Penalties on Dx: composed.md
  - Problems that are not convex: nonconvex.md
  - QP and MPC: control.md
  - Batches and devices: accelerators.md
  - In other libraries: hosts.md
  - Coming from jaxopt: jaxopt.md
  - Restarted FISTA: method.md
  - Performance: performance.md
  - Architecture: architecture.md
  - API: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - tables
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js
validation:
  anchors: warn
