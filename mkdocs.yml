site_name: jaxls
site_description: Minimize smooth functions in JAX
theme:
  name: material
  font: false
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  tables/
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options:
              warn_missing_types: false
            show_root_heading: true
            show_source: false
            separate_signature: true
nav:
  - Getting started: index.md
  - Fits and standard errors: fitting.md
  - Bounds: bounds.md
  - Constraints: constraints.md
  - Choosing a method: choosing.md
  - Stopping and statuses: stopping.md
  - Watching and resuming: control.md
  - Batches and devices: batches.md
  - Tracing and compiling: compiling.md
  - Optax: optax.md
  - Manifolds: manifolds.md
  - Derivatives: derivatives.md
  - Coming from other libraries: migrating.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - The check: check.md
  - API reference:
      - Solving: api/solving.md
      - Fitting: api/fitting.md
      - SciPy's interface: api/scipy.md
      - Solvers: api/solvers.md
      - Searches: api/searches.md
      - Hessians: api/hessians.md
      - Manifolds: api/manifolds.md
      - Plots: api/plots.md
