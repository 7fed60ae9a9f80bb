site_name: matchwright
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
exclude_docs: "*.py"
nav:
  - index.md
  - Start:
      - tutorial.md
      - choosing.md
      - data.md
      - other-tools.md
  - Designs:
      - cardinality.md
      - optimal.md
      - estimands.md
      - groups.md
      - risk-sets.md
      - multilevel.md
      - diagnostics.md
  - Effects:
      - matching-estimators.md
      - analyses.md
      - inference.md
      - experiments.md
      - interference.md
      - integrations.md
  - Reference:
      - api.md
      - command-line.md
      - formats.md
      - limits.md
  - The engine:
      - extending.md
      - solvers.md
      - scale.md
      - instances.md
      - benchmarks.md
      - architecture.md
